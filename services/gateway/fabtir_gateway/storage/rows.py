"""A result as a row of `gateway.readings`, and the checks that it must pass to become one."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from fabtir.errors import InputError
from fabtir.messages.results import GasReading, Result
from fabtir.site.accounting import Accounting
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage.marks import Mark

ReadingRow = dict[str, Any]

MAX_GASES = 500
_EARLIEST = datetime(
    1990, 1, 1, tzinfo=UTC
)  # a clock that lost its setting falls back to 1970 or 1980
_MAX_WATER_FRACTION = 0.9
_ORIGINS = {
    "measured": 0,
    "simulated": Mark.SIMULATED,
    "replayed": Mark.REPLAYED,
    "vendor": Mark.VENDOR,
}
_DETAILS = {
    *(
        "basis",
        "flow",
        "cell",
        "origin",
        "source",
        "background_id",
        "check",
        "engine",
        "software_version",
    ),
    *("residual_rms", "diagnostics"),
}


def to_row(result: Result, rules: Accounting, now: datetime) -> ReadingRow:
    """Raises `InputError` for a result that would corrupt the totals."""
    _check_clock(result, rules, now)
    gases = {gas_name(name): value for name, value in result.gases.items()}
    if len(gases) != len(result.gases):
        raise InputError(
            f"two of the names {', '.join(result.gases)} stand for one gas; keep one in the method"
        )
    if len(gases) > MAX_GASES:
        raise InputError(f"the result has {len(gases)} gases; the limit is {MAX_GASES}")
    flow_mol_per_s, flow_marks = _flow(result, gases.get("H2O"), rules)
    scan_flags = set(result.flags).difference(*(value.flags for value in gases.values()))
    scan_marks = _flag_marks(scan_flags, rules) | flow_marks | _ORIGINS[result.origin]
    scan_marks |= Mark.VENDOR if result.engine == "vendor" else 0
    gas_flags = {name: value.flags for name, value in gases.items() if value.flags}
    values = gases.values()
    return {
        "start_at": result.start.astimezone(UTC),
        "end_at": result.end.astimezone(UTC),
        "stored_at": now,
        "flow_mol_per_s": _flush(flow_mol_per_s),
        "flow_relative_uncertainty": _flush(result.flow.relative_uncertainty)
        if result.flow
        else None,
        "residual_ratio": result.residual_ratio,
        "revision": 1,
        "revision_reason": None,
        "superseded": False,
        "archived": result.archived,
        "abatement_up": result.abatement_up,
        "instrument": result.instrument,
        "scan_id": result.scan_id,
        "point": result.point,
        "purpose": result.purpose,
        "method": result.method,
        "method_version": result.method_version,
        "flags": result.flags,
        "gases": list(gases),
        "ppm": [_flush(value.ppm) for value in values],
        "sigma_ppm": [_flush(value.sigma_ppm) for value in values],
        "background_ppm": [_flush(value.background_sigma_ppm) for value in values],
        "limit_ppm": [_flush(value.detection_limit_ppm) for value in values],
        "reference_ppm": [_flush(value.reference_sigma_ppm) for value in values],
        "path_ppm": [_flush(value.path_sigma_ppm) for value in values],
        "marks": [int(scan_marks) | _gas_marks(value, rules) for value in values],
        "details": result.model_dump(mode="json", include=_DETAILS)
        | {"gas_flags": gas_flags, "scan_marks": int(scan_marks)},
    }


def _check_clock(result: Result, rules: Accounting, now: datetime) -> None:
    if result.start < _EARLIEST:
        raise InputError(
            f"the scan is dated {result.start}, before {_EARLIEST.year}; set the instrument's clock"
        )
    if (result.end - now).total_seconds() > rules.max_clock_lead_s:
        raise InputError(
            f"the scan ends at {result.end}, more than {rules.max_clock_lead_s:g} s in the future "
            "(accounting.max_clock_lead_s); set the instrument's clock and time zone"
        )


def _flow(result: Result, water: GasReading | None, rules: Accounting) -> tuple[float | None, int]:
    """The molar flow on the concentrations' basis: dry flow = wet flow × (1 − water fraction)."""
    if result.flow is None:
        return None, 0
    if result.flow.basis == result.basis:
        return result.flow.mol_per_s, 0
    fraction = rules.water_fraction
    if water is not None and not _flag_marks(water.flags, rules) & Mark.INVALID:
        fraction = max(water.ppm, 0) * 1e-6  # water itself is always a share of the wet gas
    if fraction is None or fraction > _MAX_WATER_FRACTION:
        return result.flow.mol_per_s, Mark.BASIS_MISMATCH | Mark.SUSPECT
    return result.flow.mol_per_s * (
        1 / (1 - fraction) if result.basis == "wet" else 1 - fraction
    ), 0


def _gas_marks(value: GasReading, rules: Accounting) -> int:
    marks = _flag_marks(value.flags, rules)
    if "saturated" in value.flags:
        marks |= Mark.SATURATED.value
    if value.modelled:
        marks |= Mark.MODELLED.value
    if value.sigma_ppm is None:
        marks |= Mark.NO_UNCERTAINTY.value
    return marks


def _flag_marks(flags: Iterable[str], rules: Accounting) -> int:
    marks = 0
    for flag in flags:
        if flag in rules.invalid_flags:
            marks |= Mark.INVALID.value
        elif flag not in rules.harmless_flags:
            marks |= Mark.SUSPECT.value
    return marks


def _flush(value: float | None) -> float | None:
    # PostgreSQL raises an error where a product underflows.
    return 0.0 if value is not None and abs(value) < 1e-30 else value
