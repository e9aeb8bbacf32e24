"""Tests against measured data that belongs to others, and so is not in the repository."""

import os
from pathlib import Path

import pytest

from tests.support import give_up


@pytest.fixture(scope="session")
def data():
    default = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("FABTIR_VALIDATION_DATA", default))
    if not (folder / "cases").is_dir():
        give_up(f"no validation data in {folder}; set FABTIR_VALIDATION_DATA")
    return folder.resolve()
