import re
import threading

import gmis_jax as gm
from gmis_jax._run import progress
from tests.helpers import standard_normal


def test_a_long_block_still_gives_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", (0.01, 0.0))
    right, has_ticked = progress.ProgressLines.tick, threading.Event()
    monkeypatch.setattr(progress.ProgressLines, "tick", lambda own: (right(own), has_ticked.set()))
    threads = threading.active_count()
    with progress.progress_display(True, 0):
        assert has_ticked.wait(60)
    assert "starting: still at work" in capsys.readouterr().err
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
