"""The slow questions about references and methods: plots, comparisons, audits and validation."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from functools import partial

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, inspect_reference, load_absorber
from fabtir.library.audit import audit as audit_files
from fabtir.library.comparison import compare
from fabtir.library.limits import AuditLimits
from fabtir.messages.library import (
    AuditLibrary,
    CompareReferences,
    CurveQuery,
    Finding,
    GetReferenceCurve,
    ReferenceComparison,
    ReferenceCurve,
)
from fabtir.messages.versions import AuditMethod, ValidateMethod, Validation, ValidationOrder
from fabtir.methods import Method
from fabtir.site.instrument import Instrument
from fabtir.site.quality import Quality
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.data import Cell, Floats, Grid, Optics
from fabtir.spectroscopy.signal.transform import complete
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.last_scan import last_optics
from fabtir_calibrator.library import references
from fabtir_calibrator.library.inspection import findings_of
from fabtir_calibrator.library.validation import RangesByGas, ValidationTrial
from fabtir_calibrator.storage import audit, versions
from fabtir_calibrator.storage.tables import validation

# A curve is computed on a grid that resolves the narrowest feature, and then thinned. These bound
# that grid: the first its memory and time, and the second its coarseness over a narrow range.
_MAX_FINE_POINTS = 500_000
_LEAST_FINE_POINTS = 10
_LEAST_RANGE_PER_CM = 0.1


async def get_curve(calibrator: Calibrator, request: GetReferenceCurve) -> ReferenceCurve:
    """A reference's cross-section for plotting, at its own temperature and pressure."""
    async with calibrator.transaction() as db:
        file = await references.load(db, request.id)
    return await calibrator.workshop.run(_curve, file, request.query)


def _curve(file: ReferenceFile, asked: CurveQuery) -> ReferenceCurve:
    facts = inspect_reference(file).metadata
    absorber = load_absorber(facts.gas or "the gas", [file])
    temperature_k = facts.temperature_k or REFERENCE_K
    pressure_kpa = facts.pressure_kpa or ATMOSPHERE_KPA

    first_per_cm = absorber.ranges_per_cm[0][0]
    last_per_cm = absorber.ranges_per_cm[-1][1]
    low_per_cm = max(asked.low_per_cm, first_per_cm)
    range_per_cm = min(asked.high_per_cm, last_per_cm) - low_per_cm
    if range_per_cm < _LEAST_RANGE_PER_CM:
        raise InputError(
            f"the reference covers {first_per_cm:.0f} to {last_per_cm:.0f} cm-1; "
            f"ask for at least {_LEAST_RANGE_PER_CM} cm-1 of that"
        )

    step_per_cm = absorber.feature_width_per_cm(temperature_k, pressure_kpa)
    step_per_cm = min(step_per_cm, range_per_cm / _LEAST_FINE_POINTS)
    step_per_cm = max(step_per_cm, range_per_cm / _MAX_FINE_POINTS)
    grid = Grid(low_per_cm, step_per_cm, int(range_per_cm / step_per_cm) + 1)
    values = absorber.cross_section(grid, temperature_k, pressure_kpa)
    kept = _extremes(values, asked.points)
    # Rounded, since further digits would only lengthen the JSON.
    return ReferenceCurve(
        gas=facts.gas or file.name,
        modelled=absorber.modelled,
        temperature_k=temperature_k,
        pressure_kpa=pressure_kpa,
        wavenumber_per_cm=np.round(grid.wavenumber_per_cm[kept], 4).tolist(),
        cm2_per_molecule=[float(f"{value:.5g}") for value in values[kept]],
    )


def _extremes(values: Floats, count: int) -> NDArray[np.intp]:
    """About `count` indices that keep the peaks: the least and the greatest value of each bin."""
    bin_size = math.ceil(2 * values.size / count)
    padded = np.pad(values, (0, -values.size % bin_size), mode="edge")
    bins = padded.reshape(-1, bin_size)
    bin_starts = np.arange(len(bins)) * bin_size
    within_bins = np.array([bins.argmin(axis=1), bins.argmax(axis=1)])
    return np.unique(bin_starts + within_bins)


async def compare_references(
    calibrator: Calibrator, request: CompareReferences
) -> ReferenceComparison:
    """Compare one reference's scale, axis and resolution with another's."""
    async with calibrator.transaction() as db:
        first = await references.load(db, request.id)
        second = await references.load(db, request.against)
    limits = calibrator.site.quality.audit
    comparison = await calibrator.workshop.run(compare, first, [second], None, limits)
    findings = findings_of(comparison.gas, comparison.findings)
    return ReferenceComparison.model_validate(asdict(comparison) | {"findings": findings})


async def audit_library(calibrator: Calibrator, request: AuditLibrary) -> Page[Finding]:
    """Audit each gas's preferred references together, or its built-in one if it has none."""
    asked = request.query
    limits = calibrator.site.quality.audit
    async with calibrator.transaction() as db:
        if asked.gas:
            gases = [references.gas_key(asked.gas)]
        else:
            gases = await references.preferred_gases(db)
    audit_gas = partial(audit_files, engine=asked.engine, limits=limits)
    findings = []
    for gas in gases:
        async with calibrator.transaction() as db:
            files = await references.preferred_for(db, gas)
            if not files:
                files = [await references.load(db, references.MODELLED + gas)]
        found = await calibrator.workshop.run(audit_gas, gas, files)
        findings += findings_of(gas, found)
    return Page(items=findings)


async def audit_method(calibrator: Calibrator, request: AuditMethod) -> Page[Finding]:
    """Audit a version's references, for its own engine, ranges and cell."""
    method = await versions.load(calibrator, request.method, request.version)
    cell = _cell(await _users(calibrator, request.method, request.version), method)
    limits = calibrator.site.quality.audit
    ranges = _stated_ranges(method)
    findings = await calibrator.workshop.run(_audit, _bare(method), cell, ranges, limits)
    return Page(items=findings)


async def validate_method(calibrator: Calibrator, request: ValidateMethod) -> Validation:
    """Try a version on spectra simulated for the instruments that use it, and keep the report."""
    method = await versions.load(calibrator, request.method, request.version)
    instruments = await _users(calibrator, request.method, request.version)
    report = await try_method(calibrator, method, instruments, request.order)
    async with calibrator.change() as db:
        await keep_report(calibrator, db, request.method, report, request.actor)
    return report


async def try_method(
    calibrator: Calibrator,
    method: Method,
    instruments: Sequence[Instrument],
    order: ValidationOrder,
) -> Validation:
    """Validate a method for these instruments. It need not be stored, and nothing is."""
    quality = calibrator.site.quality
    cell = _cell(instruments, method, order.path_m)
    ranges = _stated_ranges(method) | order.range_ppm
    scanned = await last_optics(calibrator.bus, [instrument.id for instrument in instruments])
    optics = complete(Optics(max_opd_cm=order.max_opd_cm), scanned)
    cts_ppm = _cts_ppm(instruments)
    now = calibrator.clock.now()
    return await calibrator.workshop.run(
        _validate, _bare(method), cell, optics, quality, ranges, cts_ppm, now
    )


def _validate(
    method: Method,
    cell: Cell,
    optics: Optics,
    quality: Quality,
    ranges: RangesByGas,
    cts_ppm: dict[str, float],
    now: datetime,
) -> Validation:
    trial = ValidationTrial(method, cell, optics, quality.validation)
    findings = _audit(method, cell, ranges, quality.audit)
    return trial.run(ranges, cts_ppm, findings, now)


def _bare(method: Method) -> Method:
    """Without what it has worked out and cached, which is not fit to send to a workshop."""
    return Method(method.definition, method.references)


async def keep_report(
    calibrator: Calibrator, db: AsyncConnection, method: str, report: Validation, actor: str
) -> None:
    """Store the report of a stored version's validation."""
    new = insert(validation).values(
        version=report.version, passed=report.passed, report=report.model_dump(mode="json")
    )
    await db.execute(new)
    detail = f"version {report.version} {'passed' if report.passed else 'failed'}"
    await audit.record(calibrator, db, actor, "method.validate", method, detail)


async def _users(calibrator: Calibrator, method: str, version: str) -> list[Instrument]:
    """The instruments that would use a version."""
    async with calibrator.transaction() as db:
        owner = (await versions.describe(db, method, version)).instrument
    return [one for one in calibrator.instruments_using(method) if owner in (None, one.id)]


def _audit(method: Method, cell: Cell, ranges: RangesByGas, limits: AuditLimits) -> list[Finding]:
    engine = method.definition.analysis.engine
    findings = []
    for gas, files in method.references.items():
        range_ppm = ranges.get(gas)
        found = audit_files(
            gas, files, engine=engine, range_ppm=range_ppm, cell=cell, limits=limits
        )
        findings += findings_of(gas, found)
    return findings


def _stated_ranges(method: Method) -> dict[str, tuple[float, float]]:
    return {gas.name: gas.range_ppm for gas in method.definition.gas if gas.range_ppm}


def _cts_ppm(instruments: Sequence[Instrument]) -> dict[str, float]:
    """What the instruments' cylinders of calibration transfer standard hold."""
    ppm: dict[str, float] = {}
    for instrument in instruments:
        for cylinder in instrument.cylinders:
            if cylinder.role == "cts":
                ppm.update(cylinder.ppm)
    return ppm


def _cell(instruments: Sequence[Instrument], method: Method, path_m: float | None = None) -> Cell:
    """As for a scan: the first of the instruments' cells, and the method's for what that lacks."""
    first_cells = [instrument.cells[0] for instrument in instruments if instrument.cells]
    cells = [*first_cells[:1], method.definition.cell]

    def first_stated(key: str) -> float | None:
        values = [getattr(cell, key) for cell in cells]
        return next((value for value in values if value), None)

    return Cell(
        path_m or first_stated("path_m"),
        first_stated("temperature_k") or REFERENCE_K,
        first_stated("pressure_kpa") or ATMOSPHERE_KPA,
    )
