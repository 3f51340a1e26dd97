"""Noisy plants and those that differ from their model, beside do-mpc with its estimator."""
