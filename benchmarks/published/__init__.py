"""Ten published processes beside do-mpc's nominal NMPC: `python -m benchmarks.published`."""
