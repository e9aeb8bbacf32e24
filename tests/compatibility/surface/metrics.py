"""The Prometheus metrics of the four services."""

from prometheus_client import REGISTRY

# Importing a service registers its metrics.
from fabtir_acquirer import service as _acquirer  # noqa: F401
from fabtir_analyzer import service as _analyzer  # noqa: F401
from fabtir_calibrator import service as _calibrator  # noqa: F401
from fabtir_gateway import service as _gateway  # noqa: F401
from tests.compatibility.surface.facts import Facts


def collect() -> Facts:
    facts = Facts()
    # A scrape shows no labels until a metric has a sample, so ask the collectors themselves.
    for collector in REGISTRY._collector_to_names:
        for family in collector.collect():
            if family.name.startswith("fabtir_"):
                name = f"{family.name}_total" if family.type == "counter" else family.name
                facts.add(name, "type", family.type)
                facts.add(name, "labels", sorted(collector._labelnames))
    return facts
