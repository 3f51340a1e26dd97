"""Trained models, by way of the cache."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dctmpc.arrays import Array
from dctmpc.errors import InputError
from dctmpc.io.cache import cached_arrays, source_digest
from dctmpc.model.learned import NetworkModel, integration_error, train_model
from dctmpc.model.region import Region, corridor_region, whole_box
from dctmpc.optimal.corridor import corridor_of
from dctmpc.process.builtin import is_builtin
from dctmpc.process.checks import beyond_networks
from dctmpc.process.definition import Process
from dctmpc.process.stepmap import FINE, StepMap
from dctmpc.process.system import system_of
from dctmpc.proof.natural import step_of
from dctmpc.settings import ControllerSettings, ModelSettings


def resolved(settings: ModelSettings, process: Process, controller: ControllerSettings) -> ModelSettings:
    """With `auto` replaced by the kind of model that this process and controller get."""
    return settings.resolved(controller, built_in=is_builtin(process))


def make_step_map(process: Process, ranges: Float[Array, " row"]) -> StepMap:
    return StepMap(step_of(system_of(process), ranges), FINE)


def training_region(step_map: StepMap, *, everywhere: bool) -> Region:
    """The box of the declared bounds, unless one is open or wide, or the equations fail somewhere in it."""
    rows, corridor = step_map.rows, corridor_of(step_map.rows.system.process)
    whole, nx = whole_box(rows), len(rows.system.process.states)
    if everywhere:
        return whole
    if (np.ptp(whole.box, axis=0)[:nx] <= corridor.ranges[:nx]).all():
        with np.errstate(all="ignore"):
            if np.isfinite(step_map.values(whole.draw(np.random.default_rng(0), 2000))).all():
                return whole
    return corridor_region(rows, corridor)


def load_or_train(
    process: Process, settings: ModelSettings, progress: Callable[[str], None], *, everywhere: bool = False
) -> NetworkModel:
    """With `everywhere`, the error bounds hold for the whole box of bounds, as a sampled certificate needs.

    Over that box, processes that differ only in names, start, length or targets share one model.
    """
    if has := beyond_networks(process):
        raise InputError(f"Process {process.name}: a network knows only the samples. Train one without {has}.")
    ranges = corridor_of(process).ranges
    step_map, described = make_step_map(process, ranges), process.to_dict()
    region = training_region(step_map, everywhere=everywhere)
    key = [
        described["rates"],
        described["sample_time"],
        region.box.tolist(),
        [[item["bounds"], item["reciprocal"]] for item in described["parameters"]],
        process.digest if region.spine is not None or step_map.rows.count > step_map.rows.system.nx else None,
        settings.model_dump(mode="json", exclude={"kind"}),
        source_digest(__name__),
    ]

    def train() -> dict[str, Array]:
        progress(f"Checking the equations of {process.name}")
        if not np.isfinite(error := integration_error(step_map, region, ranges)).all():
            where = "inside its bounds" if region.spine is None else "close to its best batch"
            raise InputError(
                f"Process {process.name}: a network needs every point {where}, and from some the equations are "
                "undefined or their solution blows up. Narrow the bounds, or use model.kind: equations."
            )
        return train_model(step_map, region, error, settings, progress)

    return NetworkModel(cached_arrays("model", key, train))
