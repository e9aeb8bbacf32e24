"""Runs quality checks on a simulated instrument."""

from tests.compatibility.stored.processes import Api
from tests.stack.process import until


def run_check(api: Api, instrument: str, kind: str) -> dict:
    """Run a check, and give its record with its scans."""
    started = api.post("checks", instrument=instrument, kind=kind)
    return judged(api, started)


def judged(api: Api, check: dict) -> dict:
    """Wait for the verdict on a check or a recording."""
    route = f"checks/{check['id']}"
    until(lambda: api.get(route)["verdict"] != "pending")
    return api.get(route)
