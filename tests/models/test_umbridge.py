import http.server
import itertools
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest
import requests

import gmis_jax as gm
from tests.helpers import evaluator_of, free_port, python, run, standard_normal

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
def server(calls=10**9, then="dies", code=SERVER):
    port = free_port()
    process = python(QUIET + code, port, calls, then)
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


@pytest.mark.slow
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
@pytest.mark.slow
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


# It solves one request at a time, in argv[2] seconds, and offers the derivative argv[3].
SERIAL = """
    import functools, sys, time
    import aiohttp.web, numpy as np, umbridge

    BLOCKS = [np.array([[1, 0], [0, 1]]), np.array([[1], [0]])]

    class Model(umbridge.Model):
        def get_input_sizes(self, config): return [2, 1]
        def get_output_sizes(self, config): return [2]
        def supports_evaluate(self): return True
        def supports_gradient(self): return sys.argv[3] == "gradient"
        def supports_apply_jacobian(self): return sys.argv[3] == "jacobian"

        def __call__(self, inputs, config):
            time.sleep(float(sys.argv[2]))
            (a, b), (c,) = inputs
            return [[-np.inf] * 2 if a > config.get("impossible_above", 99) else [a + c, b]]

        def gradient(self, out_wrt, in_wrt, inputs, sens, config):
            return (np.array(sens) @ BLOCKS[in_wrt]).tolist()

        def apply_jacobian(self, out_wrt, in_wrt, inputs, vec, config):
            return (BLOCKS[in_wrt] @ vec).tolist()

    aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
    umbridge.serve_models([Model("sum")], int(sys.argv[1]))
"""


def solved(model, fields):
    with model._open() as solver:
        outcomes = dict(solver.solve(list(fields)))
    return [outcomes[row] for row in range(len(fields))]


@pytest.mark.slow
def test_requests_that_queue_are_not_late():
    fields = np.arange(48.0).reshape(16, 3)
    with server(0.4, "none", SERIAL) as url:
        outcomes = solved(gm.UMBridge(url, "sum", timeout=2), fields)
    np.testing.assert_array_equal(outcomes, fields @ [[1, 0], [0, 1], [1, 0]])


def test_minus_infinity_is_no_failure_and_named_unknowns_are_not_cut_again():
    with server(0, "none", SERIAL) as url:
        model = gm.UMBridge(url, "sum", config={"impossible_above": 1})
        result = run(PRIOR, likelihood(model), **OPTIONS)
        assert model({"a": [0, 1], "b": 2}).tolist() == [2, 1]
        with pytest.raises(ValueError, match=r"sizes \[2, 1\].*sizes \[1, 2\]"):
            model({"a": 0, "b": [1, 2]})
    assert result.num_failed == 0
    assert result.draws[..., 0].max() <= 1


@pytest.mark.parametrize(("offered", "cost"), [("gradient", 2), ("jacobian", 3)])
def test_an_offered_derivative_gives_the_gradient(offered, cost):
    rows = np.random.default_rng(0).normal(size=(4, 3)).astype("f")
    with server(0, offered, SERIAL) as url, ExitStack() as resources:
        evaluator = evaluator_of(PRIOR, likelihood(gm.UMBridge(url, "sum")), resources)
        found = evaluator.gradient(rows, 0)[1]
    first = 0.5 - rows[:, 0] - rows[:, 2]
    np.testing.assert_allclose(found, np.column_stack([first, -rows[:, 1], first]), atol=1e-5)
    assert evaluator.counts.derivatives == 4 * cost


@contextmanager
def balancer(url, trouble):
    """It passes requests on, unless `trouble(number)` gives the text of a C++ exception."""
    numbers = itertools.count()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            text = trouble(next(numbers)) if self.path == "/Evaluate" else None
            answer = requests.post(url + self.path[1:], body, timeout=30)
            self.send_response(500 if text else answer.status_code)
            self.send_header("EXCEPTION_WHAT", text or "")
            self.end_headers()
            self.wfile.write(b"" if text else answer.content)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as front:
        threading.Thread(target=front.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{front.server_port}"
        front.shutdown()


@pytest.mark.slow
def test_a_balancers_error_is_not_the_models():
    fields, lost = np.zeros((24, 3)), "POST Evaluate failed with error type 'Connection'"
    with server(0, "none", SERIAL) as url:
        for text in (lost, "no back end"):
            with balancer(url, lambda number, own=text: own * (number in range(2, 30, 3))) as front:
                np.testing.assert_array_equal(solved(gm.UMBridge(front, "sum"), fields), 0)
            with (
                balancer(url, lambda number, own=text: own * (number > 5)) as front,
                pytest.raises(gm.ModelError, match=f"not answering.*{text[:8]}"),
            ):
                solved(gm.UMBridge(front, "sum", retries=1), fields)
        with balancer(url, lambda number: "mesh inverted") as front:
            assert "mesh inverted" in solved(gm.UMBridge(front, "sum"), fields[:1])[0]
