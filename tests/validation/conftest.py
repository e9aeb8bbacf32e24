"""Tests against measured data that belongs to others, and so is not in the repository."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    default = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("FABTIR_VALIDATION_DATA", default))
    if not (folder / "cases").is_dir():
        reason = f"no validation data in {folder}; set FABTIR_VALIDATION_DATA"
        if os.environ.get("FABTIR_TEST_REQUIRE_ALL"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder.resolve()
