"""The keys of site and method files, and the drivers that a site file can name."""

import pkgutil

from fabtir.methods import MethodDefinition
from fabtir.site import Site
from fabtir_acquirer.assembly import _BUILT_IN, ENTRY_POINT_GROUP
from tests.compatibility.surface.facts import Facts, Key
from tests.compatibility.surface.schemas import describe_model


def collect() -> Facts:
    facts = Facts()
    describe_model(facts, "site", Site, "input")
    describe_model(facts, "method", MethodDefinition, "input")
    # The one default that is meant to move: it is the newest revision.
    del facts[Key("method.analysis", "default.revision")]
    del facts[Key("method.analysis.revision", "default")]

    facts.add("drivers", "entry point group", ENTRY_POINT_GROUP)
    for kind, target in _BUILT_IN.items():
        driver = pkgutil.resolve_name(target)
        describe_model(facts, f"driver {kind}", driver.OPTIONS, "input")
    return facts
