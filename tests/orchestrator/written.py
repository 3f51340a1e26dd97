"""Processes as people write them, small enough to work out by hand, and a way to run them without Ray."""

import math
import threading

from dctmpc.io import dump_yaml
from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import make_designs, record_campaign
from orchestrator.running.runner import record_end
from orchestrator.store import RunWriter, Store
from orchestrator.tracking.mlflow_writer import keep_mirrored
from workers.actor import ReactorActor

# With the flow held at f from the start, the level is 1 + gain · f · t.
VAT = {
    "name": "vat",
    "time_unit": "h",
    "sample_time": 0.5,
    "steps": 8,
    "states": {"level": {"initial": 1, "bounds": [0, None], "unit": "m"}},
    "inputs": {"flow": {"bounds": [-1, 2], "rest": 0, "unit": "m/h"}},
    "parameters": {"gain": {"nominal": 1, "bounds": [0.8, 1.2]}},
    "definitions": {"load": "2 * level"},
    "derivatives": {"level": "gain * flow"},
    "objective": {"maximize": "level"},
}
SCHEDULE = [[0, 3], [2, 5], [99, 0]]
# Every feature at once.
HEATER = {
    "name": "heater",
    "time_unit": "min",
    "sample_time": 0.5,
    "steps": 16,
    "states": {"T": {"initial": 1, "unit": "K"}, "used": {"initial": 0, "bounds": [0, None]}},
    "inputs": {"heat": {"bounds": [0, 3], "rest": 0.5, "max_move": 0.6, "unit": "kW"}},
    "parameters": {"loss": {"nominal": 0.5, "bounds": [0.45, 0.55]}},
    "definitions": {"felt": "T + 0.1 * T**2"},
    "derivatives": {"T": "heat - loss * T + 0.2 * sin(t)", "used": "heat"},
    "constraints": {"ramp": "T <= 2 + 0.4 * t", "draught": "0.3 <= loss * T"},
    "final_constraints": {"budget": "used <= 11"},
    "objective": {"track": {"felt": {"target": [[0, 3], [4, 4.5]]}}, "move_penalty": {"heat": 0.01}},
}


def process_file(folder, process, **changes):
    path = folder / f"{process['name']}.yaml"
    path.write_text(dump_yaml(process | changes))
    return str(path)


def store_campaign(folder, campaign, skip=()):
    """Real runs, in this process and without Ray. Those named in `skip` never begin."""
    campaign, store = load_campaign(campaign), Store.create(folder)
    record_campaign(store, campaign, None, Listener())
    assert not make_designs(store, campaign, Listener())
    for spec in campaign.runs():
        if spec.run not in skip:
            actor, writer = ReactorActor(1000, math.inf), RunWriter(store, store.record(spec.run), spec.process)
            writer.begin("here")
            writer.add(actor.begin(spec.reactor, spec.design, store.design(spec.design)))
            while writer.record.status == "running":
                writer.add(actor.advance())
    record_end(store)
    return store


def store_vats(folder, count, **changes):
    """A finished campaign of so many short runs, in `folder`/out. Its name is the folder's."""
    folder.mkdir(exist_ok=True)
    campaign = {"name": folder.name, "process": process_file(folder, VAT), "repeats": count}
    quick = {"controller": {"kind": "profile"}, "tracking": {"report": False}}
    return store_campaign(folder / "out", campaign | quick | changes)


def catch_up(store, uri):
    """Do an MLflow writer's last round in this process, and return whether MLflow is then complete."""
    (released := threading.Event()).set()
    return keep_mirrored(store, uri, released, hurried=threading.Event())


def texts(folder):
    """All that the files under a folder say."""
    return "".join(path.read_text(errors="replace") for path in folder.rglob("*") if path.is_file())
