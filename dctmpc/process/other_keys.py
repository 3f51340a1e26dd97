"""Keys that people bring to a process file from papers and other tools, and what each is called here."""

import re
from collections.abc import Mapping

from dctmpc.io import KeyPath

LENGTH_KEYS = r"duration|(batch|end|final|total|simulation|sim)_?time|t_?(end|final|max)|tf|(n|num)_?steps"
INTERVAL_KEYS = r"dt|ts|time_?step|step_?size|(sampling|sample)_?(interval|period)|sampling_?time"

_VARIABLE = r"(states|inputs|parameters)\.[^.]+"
_ADVICE = {
    r"equations?|odes?|rates|rhs|dynamics|(mass_?)?balances?|differential_?equations": (
        "Each state's equation goes under `derivatives`, and any that they share under `definitions`."
    ),
    r"model": "The equations go under `derivatives`. The controller's `model` belongs in the campaign file.",
    r"algebraics?|auxiliar(y|ies)|expressions|intermediates|kinetics|outputs": "Did you mean definitions?",
    r"(state_?)?variables|species": "Did you mean states?",
    r"controls?|(control|manipulated)_?variables|feeds?|actuators": "Did you mean inputs?",
    r"bolus(es)?|pulses?|impulses?|events?|resets?|doses": "What a dose does to each state goes under `jumps`.",
    r"(time_?)?(profiles?|tables?)|shifts?": "Did you mean schedules?",
    r"inputs\.[^.]+\.(min(imum)?|smallest)_?(volume|pulse|bolus|amount)": "Did you mean min_dose?",
    r"inputs\.[^.]+\.(increment|step(_?size)?|quantum|precision)": "Did you mean resolution?",
    r"schedules\.[^.]+\.(every|repeat|cycle|interval)": "Did you mean period?",
    r"soft_constraints\.[^.]+\.(cost|penalty|weight)": "Did you mean price?",
    r"cost|goal|reward": "Did you mean objective?",
    r"initial(_?(conditions?|states?|values?))?|x0": "Give each state its own `initial`, under `states`.",
    r"bounds": "Give each state and input its own `bounds`. Other limits go under `constraints`.",
    r"targets?|set_?points?|objective\.(targets?|set_?points?)": "Write objective: {track: {NAME: {target: VALUE}}}.",
    LENGTH_KEYS: "A batch lasts `steps` times `sample_time`. Give those.",
    INTERVAL_KEYS: "Did you mean sample_time?",
    r"horizon": "A batch's length is `steps`. The controller's horizon belongs in the campaign file.",
    r"process|controller|plant|variants|measurements?|disturbances?|actuation|noise|seed|repeats|workers|tracking": (
        "It belongs in the campaign file, which names this one under `process`."
    ),
    rf"{_VARIABLE}\.(min(imum)?|max(imum)?|lo(w(er)?)?|hi(gh)?|upper|lb|ub|range|limits?|uncertainty)": (
        "Write bounds: [LOW, HIGH]."
    ),
    r"states\.[^.]+\.(value|start|x0|nominal)": "Did you mean initial?",
    r"states\.[^.]+\.(equation|derivative|ode|rate|rhs)": "A state's equation goes under `derivatives`.",
    r"inputs\.[^.]+\.(value|start|initial|default|nominal)": "Did you mean rest?",
    r"inputs\.[^.]+\.(rate|ramp|slew)(_?limit)?|inputs\.[^.]+\.max_?(rate|change|step)": "Did you mean max_move?",
    r"parameters\.[^.]+\.(value|initial|default|guess|estimate|mean)": "Did you mean nominal?",
    r"parameters\.[^.]+\.((max_?)?(rate|change|slope)|drift_?rate|max_?drift|(time_?)?varying)": "Did you mean drift?",
    r"inputs\.[^.]+\.(error|accuracy|tolerance)": "A pump's error goes in the campaign file, under actuation.relative.",
    r"objective\.track\.[^.]+\.(set_?point|value|ref(erence)?)": "Did you mean target?",
}


def key_advice(path: KeyPath, advice: Mapping[str, str] = _ADVICE) -> str | None:
    """What `advice` says under the first of its patterns that the key matches. By default, for a process file."""
    key = ".".join(map(str, path)).replace(" ", "_")
    return next((text for keys, text in advice.items() if re.fullmatch(keys, key, re.IGNORECASE)), None)
