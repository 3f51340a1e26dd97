"""How the time of a step grows with the horizon and the number of states: `python -m benchmarks.growth`."""
