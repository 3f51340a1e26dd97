"""Scaling studies: run one campaign on several numbers of workers, and say where the time goes."""
