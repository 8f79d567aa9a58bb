"""A script that ends a pool's workers, and the programs that they started, when the parent dies.

A thread in each worker would not do, since a solver can hold the interpreter's lock for hours.
Its arguments are the parent's number, the pool's token, and the folder that holds its copies.
"""

import contextlib
import shutil
import sys
import time

import psutil

# Every process of a pool has its token in this environment variable.
MARK = "GMIS_JAX_POOL"


def watch(parent_number: int, token: str, folder: str) -> None:
    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(parent_number)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    end_marked(token)
    shutil.rmtree(folder, ignore_errors=True)


def end_marked(token: str) -> None:
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get(MARK) == token:
                process.kill()


if __name__ == "__main__":
    watch(int(sys.argv[1]), *sys.argv[2:])
