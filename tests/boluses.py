"""A jar that is dosed, and whose contents have a closed form."""

import numpy as np

from dctmpc import load_process
from dctmpc.io import dump_yaml

# After a dose, sugar falls to exp(−uptake · warm) of that in one step. All that it loses is made into product.
JAR = {
    "name": "jar",
    "time_unit": "h",
    "sample_time": 1,
    "steps": 12,
    "states": {"sugar": {"initial": 1, "bounds": [0, 3]}, "made": {"initial": 0}},
    "inputs": {"dose": {"bounds": [0, 4], "unit": "g"}},
    "parameters": {"uptake": {"bounds": [0.8, 1.2]}},
    "schedules": {"warm": {"values": [[0, 1], [2, 0.5]], "period": 3}},
    "jumps": {"sugar": "sugar + dose"},
    "derivatives": {"sugar": "-uptake * warm * sugar", "made": "uptake * warm * sugar"},
    "objective": {"maximize": "made"},
}


def jar_file(folder, **changes):
    (path := folder / "jar.yaml").write_text(dump_yaml(JAR | changes))
    return path


def jar(folder, **changes):
    return load_process(jar_file(folder, **changes))


def dosed(**keys):
    return {"dose": JAR["inputs"]["dose"] | keys}


def sugar_at(times, given, uptake=1.0):
    """Just before any dose at each of those times. `given` has pairs of a time and a dose."""

    def warmth(time):
        return 2.5 * (time // 3) + np.minimum(time % 3, 2) + np.maximum(time % 3 - 2, 0) / 2

    times = np.asarray(times, float)
    doses = (dose * (times > at) * np.exp(-uptake * (warmth(times) - warmth(at))) for at, dose in given)
    return np.exp(-uptake * warmth(times)) + sum(doses)
