import pytest


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("agents.training.loop.plot_curve", lambda *_: None)
    monkeypatch.setattr("agents.own.training.plot_curve", lambda *_: None)
    monkeypatch.setattr("star_bench.sweeps.report._write_figure", lambda *_: [])
