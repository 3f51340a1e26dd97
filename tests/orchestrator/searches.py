"""Searches whose answers can be worked out by hand, and a way to run them without Ray."""

import math
import pickle

from orchestrator.campaign import load_campaign
from orchestrator.listener import Listener
from orchestrator.running.preparation import make_designs, record_campaign
from orchestrator.running.runner import record_end
from orchestrator.running.searching import Generations
from orchestrator.signals import StopSignals
from orchestrator.store import RunWriter, Store
from tests.orchestrator.written import VAT, process_file
from workers.actor import Order, ReactorActor

FLOW = "controller.inputs.flow"
# The last level is 1 + 4 · gain · flow. With a gain of 1.2, a flow of 1 reaches the brim, and gives 4.2 with 0.8.
BRIM = {"states": {"level": {"initial": 1, "bounds": [0, 5.8], "unit": "m"}}}


def vat_search(folder, process=BRIM, **search):
    search = {"count": 12, "generation": 4, "score": "worst", "ranges": {FLOW: [0, 1.8]}} | search
    return {
        "name": folder.name,
        "process": process_file(folder, VAT, **process),
        "controller": {"kind": "profile"},
        "tracking": {"enabled": False},
        "variants": {"grid": {"plant.parameters.gain": [0.8, 1.2]}, "search": search},
    }


def store_search(folder, campaign, generations=math.inf):
    """Real runs, in this process. After so many generations, the next is left pending."""
    campaign, store = load_campaign(campaign), Store.create(folder)
    record_campaign(store, campaign, None, Listener())
    assert not make_designs(store, campaign, Listener())
    return finish_search(store, generations)


def finish_search(store, generations=math.inf):
    runs = [record.run for record in store.records() if not record.final]
    later = Generations(store, Listener(), StopSignals())
    while runs and generations:
        for record in map(store.record, runs):
            _simulate(store, record)
        runs, generations = later.next(), generations - 1
    record_end(store)
    return store


def _simulate(store, record):
    writer = RunWriter(store, record, store.process(record.process))
    writer.begin("here")
    order, design = Order(store.reactor_data(record), record.design, None), pickle.dumps(store.design(record.design))
    (update,) = ReactorActor(1000, math.inf).work([order], **{record.design: design})
    writer.add(update)
