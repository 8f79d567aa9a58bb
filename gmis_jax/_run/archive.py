"""Nested named tuples of arrays in an .npz file, with no pickle.

The names and fields of the classes below are the checkpoint format. To change one, raise
`FORMAT_VERSION` and add a migration.
"""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._blocks import Steps
from .._evaluation.evaluator import Counts, States
from .._files import replacing
from .._guide import Guide, Layer, Network
from .._methods.auto.freeze import Learned
from .._methods.auto.guidance import Lesson
from .._methods.auto.method import Progress
from .._methods.auto.pool import Batch, Draws, Pool, Snapshots
from .._methods.auto.refit import Fitted
from .._methods.auto.scouting import Known, Suspects
from .._methods.auto.track import Population, Rounds, Track
from .._methods.base import Frozen
from .._methods.baselines import BurnIn
from .._methods.mixture_is import Adaptation
from .._mixture import Components, Gaussian
from .._moves import Particles, Record
from .._results.moments import Moments
from .drawing import Drawn
from .state import Run

FORMAT_VERSION = 1
_FORMAT = "gmis_jax checkpoint"
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(
            Run,
            Counts,
            Drawn,
            Particles,
            Record,
            Moments,
            Frozen,
            Steps,
            States,
            Components,
            Gaussian,
        ),
        *(BurnIn, Adaptation, Known, Suspects, Lesson, Guide, Network, Layer),
        *(Progress, Learned, Track, Rounds, Population, Fitted, Pool, Batch, Draws, Snapshots),
    )
}


def write(path: Path, content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray | jax.Array):
            arrays[name := f"array{len(arrays)}"] = np.asarray(value)
            return {"array": name}
        if hasattr(value, "_asdict"):
            return {"class": type(value).__name__, **encode(value._asdict())}
        if isinstance(value, dict):
            return {"fields": {name: encode(part) for name, part in value.items()}}
        if isinstance(value, tuple | list):
            return [encode(part) for part in value]
        return value.item() if isinstance(value, np.generic) else value

    header = json.dumps({"format": _FORMAT, "version": FORMAT_VERSION, "content": encode(content)})
    with replacing(path) as partial, open(partial, "wb") as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read(path: Path) -> dict[str, Any]:
    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]]
        fields = {name: decode(part) for name, part in value["fields"].items()}
        return _CLASSES[value["class"]](**fields) if "class" in value else fields

    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            damaged = arrays.zip.testzip()
            if damaged is not None:
                raise OSError(f"the checksum of {damaged} is wrong")
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != _FORMAT:
                raise KeyError("format")
            if header["version"] <= FORMAT_VERSION:
                return decode(header["content"])
    except Exception as error:
        # Damage can surface anywhere in zipfile, NumPy or the JSON.
        reason = "it is not an archive" if "pickle" in str(error) else repr(error)
        raise ValueError(
            f"The `checkpoint` {path} is damaged, or is not a checkpoint ({reason}). It was left "
            "as it is. Restore a copy, or give another path to start afresh."
        ) from None
    raise ValueError(
        f"The `checkpoint` {path} has format version {header['version']}, and this release reads "
        f"up to {FORMAT_VERSION}. Upgrade gmis_jax."
    )
