"""The slow questions about references and methods: plots, comparisons, audits and validation."""

import asyncio
import math
from dataclasses import asdict

import numpy as np
from sqlalchemy import insert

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
from fabtir.messages.versions import AuditMethod, ValidateMethod, Validation
from fabtir.methods import Method
from fabtir.site import Site
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.data import Cell, Grid, Optics
from fabtir.spectroscopy.signal.transform import complete
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.last_scan import last_optics
from fabtir_calibrator.library import references
from fabtir_calibrator.library.inspection import findings_of
from fabtir_calibrator.library.validation import ValidationTrial
from fabtir_calibrator.storage import audit, versions
from fabtir_calibrator.storage.tables import validation

_MAX_FINE_POINTS = 500_000


async def get_curve(context: Calibrator, request: GetReferenceCurve) -> ReferenceCurve:
    async with context.transaction() as db:
        file = await references.load(db, request.id)
    return await asyncio.to_thread(_curve, file, request.query)


def _curve(file: ReferenceFile, asked: CurveQuery) -> ReferenceCurve:
    facts = inspect_reference(file).metadata
    absorber = load_absorber(facts.gas or "the gas", [file])
    state = facts.temperature_k or REFERENCE_K, facts.pressure_kpa or ATMOSPHERE_KPA
    first, last = absorber.ranges_per_cm[0][0], absorber.ranges_per_cm[-1][1]
    low, high = max(asked.low_per_cm, first), min(asked.high_per_cm, last)
    if high - low < 0.1:
        raise InputError(
            f"the reference covers {first:.0f} to {last:.0f} cm-1; ask for at least 0.1 cm-1 of that"
        )
    step = max(
        min(absorber.feature_width_per_cm(*state), (high - low) / 10),
        (high - low) / _MAX_FINE_POINTS,
    )
    grid = Grid(low, step, int((high - low) / step) + 1)
    values = absorber.cross_section(grid, *state)
    width = math.ceil(2 * grid.size / asked.points)
    rows = np.pad(values, (0, -grid.size % width), mode="edge").reshape(-1, width)
    kept = np.unique(
        np.arange(len(rows)) * width + np.array([rows.argmin(axis=1), rows.argmax(axis=1)])
    )
    return ReferenceCurve(
        gas=facts.gas or file.name,
        modelled=absorber.modelled,
        temperature_k=state[0],
        pressure_kpa=state[1],
        wavenumber_per_cm=np.round(grid.wavenumber_per_cm[kept], 4).tolist(),
        cm2_per_molecule=[float(f"{value:.5g}") for value in values[kept]],
    )


async def compare_references(
    context: Calibrator, request: CompareReferences
) -> ReferenceComparison:
    async with context.transaction() as db:
        first, second = (
            await references.load(db, request.id),
            await references.load(db, request.against),
        )
    found = await asyncio.to_thread(compare, first, [second], None, context.site.quality.audit)
    return ReferenceComparison.model_validate(
        asdict(found) | {"findings": findings_of(found.gas, found.findings)}
    )


async def audit_library(context: Calibrator, request: AuditLibrary) -> Page[Finding]:
    asked, findings = request.query, []
    async with context.transaction() as db:
        gases = (
            [references.gas_key(asked.gas)] if asked.gas else await references.preferred_gases(db)
        )
    for gas in gases:
        async with context.transaction() as db:
            files = await references.preferred_for(db, gas) or [
                await references.load(db, references.MODELLED + gas)
            ]
        found = await asyncio.to_thread(
            audit_files, gas, files, engine=asked.engine, limits=context.site.quality.audit
        )
        findings += findings_of(gas, found)
    return Page(items=findings)


async def audit_method(context: Calibrator, request: AuditMethod) -> Page[Finding]:
    method = await versions.load(context, request.method, request.version)
    cell = _cell(context.site, request.method, method)
    return Page(
        items=await asyncio.to_thread(
            _audit, method, cell, _stated_ranges(method), context.site.quality.audit
        )
    )


async def validate_method(context: Calibrator, request: ValidateMethod) -> Validation:
    method, order, site = (
        await versions.load(context, request.method, request.version),
        request.order,
        context.site,
    )
    cell, ranges = (
        _cell(site, request.method, method, order.path_m),
        _stated_ranges(method) | order.range_ppm,
    )
    users = [one for one in site.instruments if one.method == request.method]
    cylinders = [cylinder for one in users for cylinder in one.cylinders]
    cts_ppm = {
        gas: ppm
        for cylinder in cylinders
        if cylinder.role == "cts"
        for gas, ppm in cylinder.ppm.items()
    }

    optics = complete(
        Optics(max_opd_cm=order.max_opd_cm),
        await last_optics(context.bus, [one.id for one in users]),
    )

    def work() -> Validation:
        trial = ValidationTrial(method, cell, optics, site.quality.validation)
        return trial.run(
            ranges, cts_ppm, _audit(method, cell, ranges, site.quality.audit), context.clock.now()
        )

    report = await asyncio.to_thread(work)
    async with context.change() as db:
        stored = {
            "version": request.version,
            "passed": report.passed,
            "report": report.model_dump(mode="json"),
        }
        await db.execute(insert(validation).values(**stored))
        detail = f"version {request.version} {'passed' if report.passed else 'failed'}"
        await audit.record(context, db, request.actor, "method.validate", request.method, detail)
    return report


def _audit(
    method: Method, cell: Cell, ranges: dict[str, tuple[float, float]], limits: AuditLimits
) -> list[Finding]:
    engine, findings = method.definition.analysis.engine, []
    for gas, files in method.references.items():
        findings += findings_of(
            gas,
            audit_files(
                gas, files, engine=engine, range_ppm=ranges.get(gas), cell=cell, limits=limits
            ),
        )
    return findings


def _stated_ranges(method: Method) -> dict[str, tuple[float, float]]:
    return {gas.name: gas.range_ppm for gas in method.definition.gas if gas.range_ppm}


def _cell(site: Site, id_: str, method: Method, path_m: float | None = None) -> Cell:
    """As for a scan: the cell of the first instrument that uses the method, and else the method's own."""
    cells = [
        *[one.cells[0] for one in site.instruments if one.method == id_ and one.cells][:1],
        method.definition.cell,
    ]

    def first(key: str) -> float | None:
        return next(filter(None, (getattr(cell, key) for cell in cells)), None)

    return Cell(
        path_m or first("path_m"),
        first("temperature_k") or REFERENCE_K,
        first("pressure_kpa") or ATMOSPHERE_KPA,
    )
