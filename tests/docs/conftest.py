import os

import pytest


@pytest.fixture(autouse=True)
def _no_other_site(monkeypatch):
    """The examples write, so they must never find a developer's own site."""
    for name in [
        name
        for name in os.environ
        if name.startswith("FABTIR_") and not name.startswith("FABTIR_TEST_")
    ]:
        monkeypatch.delenv(name)
