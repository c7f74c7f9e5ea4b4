import pytest

from star_bench.sweeps import report


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a small sweep's time."""
    monkeypatch.setattr(report, "_write_figure", lambda *_: [])
