"""Where something belongs that a campaign cannot hold, when the nearest spelling would mislead."""

from __future__ import annotations

from collections.abc import Iterator

from dctmpc import Process
from dctmpc.io import Document, KeyPath, Problem
from dctmpc.process.other_keys import INTERVAL_KEYS, LENGTH_KEYS, key_advice
from orchestrator.campaign.schema import CampaignSettings
from workers.plant_settings import name_advice, process_file

_OFTEN_VARIED = (("process",), ("seed",), ("controller",), ("controller", "kind"), ("controller", "horizon"))
_SEVERAL = "To vary one, name it as process.KEY in `variants` or --set."
_ADVICE = {
    rf"((plant|process)\.)?(steps|sample_time|time_unit|{LENGTH_KEYS}|{INTERVAL_KEYS})|controller\.sample_time": (
        f"A batch's `steps` and `sample_time` are set in {{file}}. {_SEVERAL}"
    ),
    r"controller\.steps": "Did you mean horizon? A batch's `steps` are set in {file}.",
    r"((plant|process)\.)?(constants|definitions)(\..*)?": (
        "A constant is set in {file}. To vary one, name it as process.constants.NAME in `variants` or --set."
    ),
    r"initial(\..*)?": "The controller's start is set in {file}. A simulated plant's true one is plant.initial.",
    r"(measurement\.)?assay(s|ed)?(\..*)?": "A real reactor's assay file is described under plant.assays.",
    r"measurement\.(lag|latency|late|dead_?time)": "Did you mean delay?",
    r"(measurement|disturbance|actuation)\.(percent(age)?|rel|relative_?error)|actuation\.(bound|error)": (
        "Did you mean relative? It is a share, such as 0.05."
    ),
    r"measurement\.(cv|rsd|rel(ative)?_?(std|sigma))": "Did you mean relative_sd? It is a share, such as 0.05.",
    r"measurement\.(std(ev)?|sigma|variance|standard_?deviation)": "Did you mean sd? It is the standard deviation.",
    r"(measurement\.)?risk": "Did you mean controller.risk?",
    r"adapt|(controller\.)?(adaptive|adaptation)": "Did you mean controller.adapt?",
    r"((plant|process|controller|disturbance)\.)?drift(\..*)?": "A parameter's `drift` is set in {file}.",
    r"parameters": "True values go under plant.parameters. Their `bounds` and `drift` are set in {file}.",
    r"pumps?(_?error)?|actuators?": "A pump's error goes under actuation.relative.",
    r"measurement\.(hidden|unobserved|missing|never)": "Did you mean unmeasured?",
    r"((plant|process|controller)\.)?(states|initial|derivatives|equations|objective|(final_)?constraints)(\..*)?": (
        f"It belongs in {{file}}. {_SEVERAL}"
    ),
    r"((plant|process|controller)\.)?limits": f"It belongs in {{file}}. {_SEVERAL}",
    r"inputs(\..*)?": "Inputs are declared in {file}. A `profile` controller's values go under controller.inputs.",
    r"(plant\.)?(measurement_|sensor_)?noise": "Did you mean measurement.bound or disturbance.bound?",
    r"(measurement|disturbance)\.(noise|std|sd|sigma|variance|error|amplitude)": "Give the largest error, as `bound`.",
    r"(n_?|num_)?(runs|replicates|replications|repetitions|trials)": "Did you mean repeats?",
    r"(controller|model|plant|measurement|disturbance)\.(type|name|method|mode)": "Did you mean kind?",
}


def shape_problems(document: Document) -> Iterator[Problem]:
    """Keys that hold a whole process, or a list of the values that they are to take."""
    if isinstance(document.get(("process",)), dict):
        yield ("process",), f"holds a value, not keys: a name or a file. Write the keys in that file. {_SEVERAL}"
    parameters = found if isinstance(found := document.get(("plant", "parameters")), dict) else ()
    for path in (*_OFTEN_VARIED, *(("plant", "parameters", name) for name in parameters)):
        if isinstance(document.get(path), list):
            yield path, f"takes one value. To vary it, write variants: {{grid: {{{'.'.join(path)}: [a, b]}}}}."


def campaign_key_advice(path: KeyPath, process: Process | None) -> str | None:
    if path[0] == "variants" and len(path) == 2:
        first = str(path[1]).split(".")[0]
        varied = first in CampaignSettings.model_fields or (process and name_advice(first, process))
        return "Put it under `grid`, as in variants: {grid: {KEY: [a, b]}}." if varied else None
    if process and path[:-1] in ((), ("plant",)) and (advice := name_advice(str(path[-1]), process)):
        return advice
    text = key_advice(path, _ADVICE)
    return text and text.format(file=process_file(process))
