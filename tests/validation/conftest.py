"""Tests against measured data that belongs to others, and so is not in the repository."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The data's folder. With none named, these tests skip; a wrong name must not look the same."""
    named = os.environ.get("FABTIR_VALIDATION_DATA")
    if not named:
        pytest.skip("FABTIR_VALIDATION_DATA is not set; see docs/validation.md")
    if not Path(named).is_dir():
        pytest.fail(f"FABTIR_VALIDATION_DATA is {named}, which is not a folder", pytrace=False)
    return Path(named).resolve()
