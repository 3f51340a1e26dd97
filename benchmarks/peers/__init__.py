"""Adaptive DC-TMPC beside do-mpc, in closed loop on penicillin: `python -m benchmarks.peers`."""
