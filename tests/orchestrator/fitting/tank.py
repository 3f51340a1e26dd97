"""A tank with a closed form, and three logs of it."""

import numpy as np

from dctmpc.io import dump_yaml

TANK = """# A leaking tank.
sample_time: 0.5
steps: 16
states:
  x: {initial: 1, bounds: [0, 50]}  # the level
inputs:
  u: {bounds: [0, 2]}
derivatives:
  x: gain * u - leak * x
objective: {maximize: x}
parameters:
  gain: {bounds: [0.2, 5]}  # a guess
  leak: {nominal: 1, bounds: [0.05, 2]}
"""


def write_batches(folder, level=lambda times, u: 3.75 * u + (1 - 3.75 * u) * np.exp(-0.4 * times), name="b", **keys):
    """At a gain of 1.5 and a leak of 0.4. Line 7 of the first log is mistyped."""
    rng, times, batches = np.random.default_rng(0), np.linspace(0.3, 7.9, 20), []
    for n, u in enumerate([0.5, 1.0, 2.0]):
        values = level(times, u) + rng.uniform(-0.018, 0.018, len(times))
        values[5] = values[5] if n else 99
        np.savetxt(folder / f"{n}.csv", np.column_stack([times, values]), "%.5g", ",", header="t,level", comments="")
        log = {"file": f"{n}.csv", "time": "t", "columns": {"x": "level"}}
        batches.append({"name": f"{name}{n}", "inputs": {"u": u}, "logs": [log]})
    (folder / "tank.yaml").write_text(TANK)
    file = {"process": "tank.yaml", "measurement": {"bound": {"x": 0.02}}, "batches": batches}
    (folder / "batches.yaml").write_text(dump_yaml(file | keys))
    return folder / "batches.yaml"
