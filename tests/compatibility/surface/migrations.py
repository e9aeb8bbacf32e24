"""The database's migrations. A site has run the released ones, so an edit would never reach it."""

import hashlib
from importlib import resources

from tests.compatibility.surface.facts import Facts


def collect() -> Facts:
    facts = Facts()
    for package in ("fabtir_calibrator", "fabtir_gateway"):
        for file in (resources.files(package) / "migrations" / "versions").iterdir():
            if file.name.endswith(".py"):
                # As text, so that a checkout's line ends do not count.
                digest = hashlib.sha256(file.read_text(encoding="utf-8").encode()).hexdigest()
                facts.add(f"{package} {file.name}", "sha256", digest)
    return facts
