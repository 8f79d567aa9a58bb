import threading

from gmis_jax._run import progress


def test_a_long_block_still_gives_lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", (0.01, 0.0))
    right, has_ticked = progress.ProgressLines.tick, threading.Event()
    monkeypatch.setattr(progress.ProgressLines, "tick", lambda own: (right(own), has_ticked.set()))
    threads = threading.active_count()
    with progress.progress_display(True, 0):
        assert has_ticked.wait(60)
    assert "starting: still at work" in capsys.readouterr().err
    assert threading.active_count() <= threads
