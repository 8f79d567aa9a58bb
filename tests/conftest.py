import contextlib
import gc
import importlib.util
import os
import sys
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run side by side, where threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Each worker and child would otherwise take three quarters of a card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Compiling takes most of the time, so all processes share their programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# These save two fifths of it. An unknown flag is fatal, so one is kept to the jaxlib that it suits.
_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
_FLAGS += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Tracing makes many small objects, and looking for cycles among them took a tenth of the time.
gc.set_threshold(100_000, 50, 100)

import jax
import pytest

from benchmarks.problems import cases
from tests.helpers import run

# What a bare GPU machine may lack. Tests that need one of them are skipped there.
_DISPENSABLE = (
    *("arviz", "astropy", "beartype", "dask", "distributed", "grimp", "h5netcdf", "hypothesis"),
    *("loky", "mt_metadata", "nbclient", "nbformat", "pint", "requests", "skfem", "umbridge"),
)
_ABSENT = {name for name in _DISPENSABLE if importlib.util.find_spec(name) is None}
# It reads that package's sample files, and does not import it.
collect_ignore = ["problems/test_delivered.py"] if "mt_metadata" in _ABSENT else []

if "hypothesis" not in _ABSENT:
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=20, database=None
    )
    settings.load_profile("seeded")


def pytest_configure(config):
    """ArviZ writes a file on each day's first import, and fails if two workers do so at once."""
    if not hasattr(config, "workerinput") and "arviz" not in _ABSENT:
        importlib.import_module("arviz")


@contextlib.contextmanager
def _skip_for_absent_packages():
    """Skip at an error that was caused by importing a dispensable package which is not there."""
    try:
        yield
    except Exception as error:
        cause = error
        while cause is not None:
            is_missing = isinstance(cause, ModuleNotFoundError)
            if is_missing and (name := str(cause.name).partition(".")[0]) in _ABSENT:
                pytest.skip(f"{name} is not installed", allow_module_level=True)
            cause = cause.__cause__
        raise


class Module(pytest.Module):
    def collect(self):
        with _skip_for_absent_packages():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    """One file that fails to import would otherwise stop every test."""
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with _skip_for_absent_packages():
        return (yield)


# A fixture may import one too.
pytest_runtest_setup = pytest_runtest_call


def pytest_collection_modifyitems(items):
    """The notebooks go first, since a long one at the end would leave the other workers idle."""
    items.sort(key=lambda item: item.get_closest_marker("notebook") is None)


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    if request.param == "float64":
        request.getfixturevalue("float64")
    return request.param


@pytest.fixture
def outside_a_notebook(monkeypatch):
    """The notebooks' tests import the kernel, which progress takes as the sign of a notebook."""
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture
def seed():
    """benchmarks/checks/many_seeds.py repeats the tests that take it with further seeds."""
    return 0


@pytest.fixture(scope="session")
def linear():
    return cases.linear()


@pytest.fixture(scope="session")
def linear_result(linear):
    return run(linear.prior, linear.likelihood, draws=4000)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
