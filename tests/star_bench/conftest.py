import pytest
from matplotlib.figure import Figure

from star_bench.report import page
from star_bench.sweeps import report


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(report, "_write_figure", lambda *_: [])
    monkeypatch.setattr(page, "draw_all", lambda *_: {})
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())
