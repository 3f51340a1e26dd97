"""Fit a process to logged batches: from the batches file to the fitted process and its report."""
