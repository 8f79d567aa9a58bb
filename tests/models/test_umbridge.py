import socket
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import gmis_jax as gm
from tests.helpers import free_port, python, run, standard_normal

SERVER = """
    import functools, os, sys, time
    import aiohttp.web, umbridge

    class Model(umbridge.Model):
        calls = 0

        def get_input_sizes(self, config): return [2, 1]
        def get_output_sizes(self, config): return [2]
        def supports_evaluate(self): return True

        def __call__(self, inputs, config):
            (a, b), (c,) = inputs
            self.calls += 1
            if self.calls > int(sys.argv[2]):
                os._exit(1) if sys.argv[3] == "dies" else time.sleep(60)
            if a > 1.5:
                raise ValueError("diverged")
            if c > config.get("slow_above", 99):
                time.sleep(3)
            return [[a + c, float("nan") if b > 1.5 else b]]

    aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
    umbridge.serve_models([Model("sum")], int(sys.argv[1]), max_workers=8)
"""
QUIET = "    import logging; logging.disable()"
PRIOR = standard_normal(3)
OPTIONS = {"method": gm.PriorIS(), "draws": 400}


@contextmanager
def server(calls=10**9, then="dies"):
    port = free_port()
    process = python(QUIET + SERVER, port, calls, then)
    try:
        for _ in range(600):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}/"
    finally:
        process.kill()
        process.communicate()


def likelihood(model):
    return gm.GaussianLikelihood(model, [0.5, 0], 1)


def locally(slow_above=99):
    return gm.BlackBox(
        lambda u: np.nan if max(u[:2]) > 1.5 or u[2] > slow_above else [u[0] + u[2], u[1]]
    )


def test_a_served_model_gives_the_same_draws_and_failures():
    with server() as url:
        model = gm.UMBridge(url, "sum", config={"slow_above": 2.7}, timeout=1.5)
        result = run(PRIOR, likelihood(model), **OPTIONS)
        assert model([1, 0, 2]).tolist() == [3, 0]
        with pytest.raises(ValueError, match="ModelNotFound"):
            run(PRIOR, likelihood(gm.UMBridge(url, "other")))
        with pytest.raises(ValueError, match="the prior has 4 values"):
            run(standard_normal(4), likelihood(model))
    expected = run(PRIOR, likelihood(locally(2.7)), **OPTIONS)
    np.testing.assert_array_equal(result.draws, expected.draws)
    assert (
        result.num_failed
        == expected.num_failed
        > run(PRIOR, likelihood(locally()), **OPTIONS).num_failed
    )


@pytest.mark.parametrize("then", ["dies", "hangs"])
def test_a_server_that_is_down_stops_the_run_and_keeps_the_checkpoint(then, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run", "batch_size": 16}
    with server(300, then) as url, pytest.raises(gm.ModelError, match="not answering"):
        run(PRIOR, likelihood(gm.UMBridge(url, "sum", timeout=1, retries=1)), **options)
    # Too few calls for a whole run, so only a resumed one can finish.
    with server(300) as url:
        resumed = run(PRIOR, likelihood(gm.UMBridge(url, "sum")), **options)
    expected = run(PRIOR, likelihood(locally()), **OPTIONS, batch_size=16)
    np.testing.assert_array_equal(resumed.draws, expected.draws)
    assert resumed.num_failed == expected.num_failed
