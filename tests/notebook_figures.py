"""Run the notebooks, and keep a figure of each for their index. Give numbers to run only some."""

import base64
import sys
import tempfile

import nbclient
import nbformat

from tests.helpers import ROOT

# Which of a notebook's figures is kept, if not its last.
CHOSEN = {"1": 1, "2": 0, "3": 0, "5": 0}

if __name__ == "__main__":
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        if (number := path.name.partition("_")[0]) in (sys.argv[1:] or [number]):
            with tempfile.TemporaryDirectory() as folder:
                cells = nbclient.execute(nbformat.read(path, 4), cwd=folder, timeout=1200).cells
            shown = [own.get("data", {}) for cell in cells for own in cell.get("outputs", ())]
            figure = [own["image/png"] for own in shown if "image/png" in own][
                CHOSEN.get(number, -1)
            ]
            target = ROOT / "docs" / "figures" / f"notebook_{number}.png"
            target.write_bytes(base64.b64decode(figure))
