"""Keeps this machine's settings out of a snapshot."""

import os
from contextlib import AbstractContextManager
from unittest import mock


def only_variables(**variables: str) -> AbstractContextManager[object]:
    """Hide every `FABTIR_*` variable but these."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("FABTIR_")}
    return mock.patch.dict(os.environ, others | variables, clear=True)
