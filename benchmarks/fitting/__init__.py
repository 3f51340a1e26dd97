"""How often the bounds from `dctmpc fit` hold the truth, on simulated logs."""
