import itertools
import re
import threading

import pytest

import gmis_jax as gm
from gmis_jax._run import progress
from tests.helpers import standard_normal


def test_a_long_block_gives_the_solves_done_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", (0.01, 0.0))
    tick, ticks, calls = progress.ProgressLines.tick, threading.Semaphore(0), itertools.count()
    monkeypatch.setattr(progress.ProgressLines, "tick", lambda self: (tick(self), ticks.release()))

    def model(u):
        if next(calls) == 5:
            while ticks.acquire(blocking=False):
                pass
            assert all(ticks.acquire(timeout=60) for _ in range(3))
            raise KeyboardInterrupt
        return u[:2]

    threads, likelihood = (
        threading.active_count(),
        gm.GaussianLikelihood(gm.BlackBox(model), [1, 0], 1),
    )
    with pytest.warns(gm.SamplingWarning, match="interrupted"):
        gm.sample(standard_normal(3), likelihood, max_evaluations=100)
    assert re.search(r"starting: 5 solves in \d+ s, at most \d+ \w+ left", capsys.readouterr().err)
    assert threading.active_count() <= threads


def test_a_line_gives_the_solves_the_time_left_and_the_quality_but_no_share(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", (0.0, 0.0))
    monkeypatch.setattr(progress.ProgressLines, "tick", lambda _: None)
    model = gm.BlackBox(lambda u: u[:2] + u[2] ** 2)
    gm.sample(standard_normal(3), gm.GaussianLikelihood(model, [1, 0], 0.3), max_evaluations=100)
    lines = capsys.readouterr().err.splitlines()
    solves = [int(re.search(r"(\d+) solves", line)[1]) for line in lines]
    assert (solves, solves[-1]) == (sorted(solves), 100)
    assert re.search(r"about \d+ s left, predictions off by \S+ noise sd", lines[3])
    assert "%" not in "".join(lines)
