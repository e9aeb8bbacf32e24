"""Makes the commands share out even a short job."""

from contextlib import contextmanager
from unittest.mock import Mock

from fabtir_cli import parallel


@contextmanager
def on_workers(monkeypatch):
    """Two workers take over from the third item on, and the test fails if they never do."""
    monkeypatch.setattr(parallel, "_cores", lambda: 2)
    monkeypatch.setattr(parallel, "_ALONE_S", 0.0)
    monkeypatch.setattr(parallel, "_LEAST_ITEM_S", 0.0)
    monkeypatch.setattr(parallel, "_by_workers", Mock(wraps=parallel._by_workers))
    yield
    parallel._by_workers.assert_called()
