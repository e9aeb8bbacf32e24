"""Short hashes by which a service tells whether it works by the accepted site.

They are of what the file means, so its layout and comments do not count.
"""

import hashlib
import json

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from fabtir.site.instrument import Instrument
from fabtir.site.model import Site

_DIGITS = 16  # an accident is all that must be ruled out


class Fingerprints(BaseModel, frozen=True):
    """Of the parts of a site that the calibrator, an analyzer and each instrument work by."""

    quality: str
    archive: str
    instruments: dict[str, str]


def fingerprints(site: Site) -> Fingerprints:
    """Work out a site's fingerprints."""
    flows = {point.id: point.flow for point in site.points}
    simulated = [instrument for instrument in site.instruments if instrument.simulated]
    simulated_fab = fingerprint([site.points, site.tools, site.abatements, simulated])
    instruments = {}
    for instrument in site.instruments:
        own_flows = [flows[point] for point in instrument.points]
        fab = simulated_fab if instrument.simulated else None
        instruments[instrument.id] = fingerprint([setup(site, instrument), own_flows, fab])
    without_drivers = [
        instrument.model_copy(update={"driver": {"kind": instrument.driver.get("kind")}})
        for instrument in site.instruments
    ]
    return Fingerprints(
        quality=fingerprint([site.methods, site.quality, site.archive, without_drivers]),
        archive=fingerprint(site.archive),
        instruments=instruments,
    )


def setup(site: Site, instrument: Instrument) -> str:
    """The fingerprint of what an instrument's driver and valves are built from."""
    units = []  # whose state it reads from the plant
    if instrument.modbus:
        unit_of_tool = {tool.id: tool.abatement for tool in site.tools}
        for point in site.points:
            if point.id in instrument.points:
                units.append(point.abatement or unit_of_tool.get(point.tool or ""))
    # A simulator has no files, whose times these two bear on.
    times = None if instrument.simulated else (site.timezone, site.accounting.max_clock_lead_s)
    return fingerprint([instrument, units, times])


def fingerprint(value: object) -> str:
    """Hash any tables or values. A key at its default counts as left out.

    So a release that adds a key agrees with the one before it.
    """
    text = json.dumps(_stated(value), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGITS]


def _stated(value: object) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, list | tuple):
        return [_stated(item) for item in value]
    return to_jsonable_python(value)
