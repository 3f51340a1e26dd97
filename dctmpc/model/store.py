"""Trained models, by way of the cache."""

from collections.abc import Callable

from dctmpc.cache import cached_arrays, source_digest
from dctmpc.model.dcmodel import DCModel, train_model
from dctmpc.process.definition import Process
from dctmpc.settings import ModelSettings


def load_or_train(process: Process, settings: ModelSettings, progress: Callable[[str], None]) -> DCModel:
    """Processes that differ only in names, start, length or objective share one model."""
    described = process.to_dict()
    key = [
        described["rates"],
        described["sample_time"],
        [
            [item["bounds"], item.get("reciprocal")]
            for part in ("states", "inputs", "parameters")
            for item in described[part]
        ],
        settings.model_dump(mode="json"),
        source_digest("model", "process"),
    ]
    return DCModel.from_arrays(cached_arrays("model", key, lambda: train_model(process, settings, progress).arrays()))
