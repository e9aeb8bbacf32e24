"""The records that let another analyst repeat the work: SEMATECH 2.1.1, 2.1.6 and 2.2.8."""

import math
from collections.abc import Iterator

import numpy as np

from fabtir.messages.base import storable
from fabtir.methods import Method
from fabtir.timing.rhythm import SECOND_US, from_micros
from fabtir_cli.campaign.answer import Concentrations, FileUse
from fabtir_cli.campaign.measuring import Measured
from fabtir_cli.campaign.readings import Readings, valid
from fabtir_gateway.accounting.sums import Doubles

_CELL = {
    "path_m": "Path (m)",
    "temperature_k": "Cell temperature (K)",
    "pressure_kpa": "Cell pressure (kPa)",
}


def scan_s(readings: Readings) -> float:
    """The usual time from one analysis to the next."""
    return float(np.median(np.diff(readings.intervals_us()))) / SECOND_US


def conditions(measured: Measured) -> dict[str, str]:
    """How the place was measured: by the files' own word, or else the method's."""
    readings = measured.readings
    flow = measured.flow
    found = {
        "Folder": storable(str(measured.inventory.folder)),
        "Scans": f"{readings.scans.total():,}",
        "Time between analyses (s)": f"{scan_s(readings):.4g}",
        "Flow": (
            f"{flow.slm:.5g} slm at {flow.standard_temperature_k:g} K and "
            f"{flow.standard_pressure_kpa:g} kPa, {measured.flow_source}; "
            f"one standard deviation is {100 * flow.relative_uncertainty:.2g} %"
        ),
    }
    method = measured.method
    for key, title in _CELL.items():
        stated = getattr(method.definition.cell, key) if method else None
        low, high = readings.cell.get(key, (stated, stated))
        if low is not None:
            found[title] = f"{low:.5g}" if low == high else f"{low:.5g} to {high:.5g}"
    return found | (dict(_analysis(method, readings)) if method else {"Analysis": "the vendor's"})


def _analysis(method: Method, readings: Readings) -> Iterator[tuple[str, str]]:
    definition = method.definition
    if max_opd_cm := readings.optics.max_opd_cm or definition.instrument.max_opd_cm:
        yield "Resolution (cm⁻¹)", f"{1 / max_opd_cm:.3g}"
    if apodization := readings.optics.apodization or definition.instrument.apodization:
        yield "Apodization", apodization
    yield "Regions (cm⁻¹)", ", ".join(f"{low:g}–{high:g}" for low, high, *_ in definition.regions)
    yield "Method", f"{method.name}, version {method.version}, engine {definition.analysis.engine}"
    if method.modelled_gases:
        yield "Modelled references", ", ".join(method.modelled_gases)
    for gas, references in method.references.items():
        if gas not in method.modelled_gases:
            yield f"References of {gas}", ", ".join(file.name for file in references)


def files(measured: Measured) -> list[FileUse]:
    """Every file of the place, with a digest by which to know it again."""
    inventory = measured.inventory
    found = []
    for name, use in inventory.uses.items():
        digest = inventory.sha256.get(name)
        cause = storable(inventory.causes.get(name, "")) or None
        scans = measured.readings.scans[storable(name)]
        found.append(FileUse(name=storable(name), use=use, scans=scans, cause=cause, sha256=digest))
    return found


def concentrations(readings: Readings) -> Concentrations:
    """Every gas's valid readings, on the scans' common times."""
    starts_us, ends_us = readings.intervals_us().T
    ppm = {}
    sigma_ppm = {}
    for gas, every in readings.by_gas.items():
        series = valid(every)
        columns = np.full((2, starts_us.size), np.nan)
        fit_ppm = np.hypot(series["sigma_ppm"], np.nan_to_num(series["model_sigma_ppm"]))
        columns[:, np.searchsorted(starts_us, series["start_us"])] = series["ppm"], fit_ppm
        ppm[gas], sigma_ppm[gas] = map(_with_nulls, columns)
    return Concentrations(
        start=[from_micros(int(time_us)) for time_us in starts_us],
        end=[from_micros(int(time_us)) for time_us in ends_us],
        ppm=ppm,
        sigma_ppm=sigma_ppm,
    )


def _with_nulls(values: Doubles) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
