"""Measurements of dctmpc against other controllers. They run from a checkout and are not installed."""
