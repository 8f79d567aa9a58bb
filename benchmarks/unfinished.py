"""The measurements of a section that has not ended, so that a stopped one loses only the last."""

import json
from pathlib import Path
from typing import Any


class Journal(dict[str, Any]):
    """Each result by its job. Those of other code or another size, by the `stamp`, are dropped."""

    def __init__(self, path: Path | None = None, stamp: dict[str, Any] | None = None) -> None:
        self._path, self._stamp = path, stamp
        saved = json.loads(path.read_text()) if path and path.exists() else {}
        super().__init__(saved["done"] if saved and saved["stamp"] == stamp else {})
        self.is_resumed = bool(self)

    def note(self, job: str, result: Any) -> None:
        if self._path:
            self[job] = result
            draft = self._path.with_suffix(".draft")
            draft.write_text(json.dumps({"stamp": self._stamp, "done": self}))
            draft.replace(self._path)

    def close(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
        self._path = None
        self.clear()
