"""A black box's solves in the block under way, so that a resumed run need not repeat them."""

import hashlib
from typing import Any

import numpy as np

from .._base.batching import padded

_MOST_VALUES = 2**24


class Journal:
    """Flat outputs and extras by a digest of their field. The `restored` ones are used once."""

    def __init__(self) -> None:
        self._entries: dict[bytes, np.ndarray] = {}
        self.restored: dict[bytes, np.ndarray] = {}
        # Whether the model is known to be the one that gave those.
        self.is_trusted = False

    @staticmethod
    def key(latent: np.ndarray) -> bytes:
        return hashlib.blake2b(latent.tobytes(), digest_size=16).digest()

    def note(self, key: bytes, output: np.ndarray) -> None:
        if (len(self._entries) + 1) * output.size <= _MOST_VALUES:
            self._entries[key] = output

    def clear(self) -> None:
        self._entries = {}

    def as_arrays(self) -> dict[str, Any]:
        entries = self.restored | self._entries
        keys = np.frombuffer(b"".join(entries), np.uint8).reshape(-1, 16)
        # A solve that came before the first with extras has no columns for them.
        width = max(map(len, entries.values()), default=0)
        outputs = np.array([padded(output, width, np.nan) for output in entries.values()])
        return {"keys": keys, "outputs": outputs} if entries else {}

    def restore(self, keys: np.ndarray, outputs: np.ndarray) -> None:
        self.restored = {key.tobytes(): output for key, output in zip(keys, outputs, strict=True)}
