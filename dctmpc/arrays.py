"""Array types and padding, and the archive format that models and designs are stored in."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dctmpc.files import atomic

Array = NDArray[Any]


def zero_padded(values: Array, size: int, axis: int = -1) -> Array:
    """With zeros appended along the axis, up to this size. `np.pad` is too slow for every step."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.zeros(shape)], axis=axis) if shape[axis] else values


def save_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write a JSON header and named arrays as one .npz file, atomically and without pickles."""
    path.parent.mkdir(parents=True, exist_ok=True)
    contents: dict[str, Any] = {"header": np.array(json.dumps(header)), **arrays}
    with atomic(path) as file:
        np.savez(file, **contents)


def load_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read what `save_archive` wrote. A damaged file raises ValueError: each member carries a CRC."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            return json.loads(str(arrays.pop("header"))), arrays
        except Exception as error:  # zipfile and NumPy raise a dozen types, depending on which byte is wrong
            raise ValueError(f"{path} is damaged: {error}") from error
