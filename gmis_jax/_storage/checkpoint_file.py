"""A checkpoint as an .npz file of named arrays, with no pickle."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .._base.files import replacing
from . import version_1, version_2
from .checkpoint_schema import check_against_schema
from .nesting import Arrays

FORMAT_VERSION = 4
_FORMAT = "gmis_jax checkpoint"


def write_checkpoint(path: Path, arrays: Arrays) -> None:
    check_against_schema(arrays)
    header = json.dumps({"format": _FORMAT, "version": FORMAT_VERSION}).encode()
    content: dict[str, Any] = {"header": np.frombuffer(header, np.uint8), **arrays}
    with replacing(path) as partial, open(partial, "wb") as file:
        np.savez(file, **content)


def keep_if_older(path: Path) -> None:
    """Copy a checkpoint of an older version to `<path>.v#`, for the release that wrote it."""
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        version = json.loads(archive["header"].tobytes())["version"]
    if version < FORMAT_VERSION:
        with replacing(path.with_name(f"{path.name}.v{version}")) as partial:
            shutil.copy(path, partial)


def read_checkpoint(path: Path) -> Arrays:
    """Read a checkpoint of any version as the arrays of the present one."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            damaged = archive.zip.testzip()
            if damaged is not None:
                raise OSError(f"the checksum of {damaged} is wrong")
            header = json.loads(archive["header"].tobytes())
            if header["format"] != _FORMAT:
                raise KeyError("format")
            if header["version"] <= FORMAT_VERSION:
                arrays = {name: archive[name] for name in archive.files if name != "header"}
                if header["version"] == 1:
                    arrays = version_1.checkpoint_arrays(header["content"], arrays)
                if header["version"] <= 2:
                    arrays = version_2.checkpoint_arrays(arrays)
                check_against_schema(arrays)
                return arrays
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
