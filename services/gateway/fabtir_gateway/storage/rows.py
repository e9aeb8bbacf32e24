"""A result as a row of `gateway.readings`, and the checks that it must pass to become one."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, NotRequired, TypedDict, TypeVar, cast

from fabtir.errors import InputError
from fabtir.flow import MAX_WATER_FRACTION, WATER, Basis
from fabtir.formats.results_values import NO_LIMIT
from fabtir.messages.results import GasReading, Result
from fabtir.site.accounting import Accounting
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage.marks import Mark

_Number = TypeVar("_Number", float, float | None)

MAX_GASES = 500  # every gas is a row in each rollup, so this bounds what one result can cost

# A clock that lost its setting falls back to 1970 or 1980.
_EARLIEST = datetime(1990, 1, 1, tzinfo=UTC)
# PostgreSQL raises an error where a product underflows, so anything smaller is stored as zero.
_SMALLEST = 1e-30
_MISMATCH = Mark.BASIS_MISMATCH.value | Mark.SUSPECT.value
# Many gases of many rows have these, and an enum's value is slow to look up.
_NO_UNCERTAINTY = Mark.NO_UNCERTAINTY.value
_MODELLED = Mark.MODELLED.value
_ORIGIN_MARKS = {
    "measured": 0,
    "simulated": Mark.SIMULATED.value,
    "replayed": Mark.REPLAYED.value,
    "vendor": Mark.VENDOR.value,
}
# The fields of a result that are stored in `details`.
_DETAIL_FIELDS = {
    "basis",
    "flow",
    "cell",
    "origin",
    "source",
    "background_id",
    "check",
    "engine",
    "software_version",
    "residual_rms",
    "diagnostics",
    "scan_flags",
}


class ReadingDetails(TypedDict):
    """The JSON column `details`. Beside these keys it holds the result's `_DETAIL_FIELDS`."""

    gas_flags: dict[str, Sequence[str]]  # of the gases that have any
    scan_marks: int  # the marks that all the gases share
    flow: dict[str, object] | None  # as the result has it
    basis: Basis
    diagnostics: dict[str, float]
    replaces: NotRequired[str]  # see `rewrites`
    names_point: NotRequired[bool]  # with `replaces`
    retakes: NotRequired[Sequence[str]]  # see `retakes`


class ReadingRow(TypedDict):
    """One revision of one reading. `to_columns` and `from_columns` lead to and from the table."""

    start_at: datetime
    end_at: datetime
    stored_at: datetime
    flow_mol_per_s: float | None  # on the same wet or dry basis as the concentrations
    water_flow_mol_per_s: float | None  # the wet flow, if that one is dry: see `flow_of_gas`
    flow_relative_uncertainty: float | None
    residual_ratio: float | None
    revision: int
    revision_reason: str | None
    superseded: bool
    archived: bool
    abatement_up: bool | None
    instrument: str
    scan_id: str
    point: str | None
    purpose: str
    method: str | None
    method_version: str | None
    flags: Sequence[str]
    gases: list[str]  # the lists that follow run parallel to this one
    ppm: list[float]
    sigma_ppm: list[float | None]
    background_sigma_ppm: list[float | None]
    detection_limit_ppm: list[float | None]
    reference_sigma_ppm: list[float | None]
    path_sigma_ppm: list[float | None]
    model_sigma_ppm: list[float | None]
    marks: list[int]
    details: ReadingDetails
    after_correction: NotRequired[int | None]  # once it is stored: see `withdrawals`


# A row names a gas's values as `GasReading` does. These have shorter names in the database.
_COLUMN_OF = {
    "background_sigma_ppm": "background_ppm",
    "detection_limit_ppm": "limit_ppm",
    "reference_sigma_ppm": "reference_ppm",
    "path_sigma_ppm": "path_ppm",
    "model_sigma_ppm": "model_ppm",
}


def to_columns(row: ReadingRow) -> dict[str, object]:
    """The row's values by the names of their columns."""
    columns: dict[str, object] = dict(row)
    for field, column in _COLUMN_OF.items():
        columns[column] = columns.pop(field)
    return columns


def from_columns(columns: Mapping[Any, Any]) -> ReadingRow:
    """The row that `SELECT * FROM gateway.readings` gave."""
    row = dict(columns)
    for field, column in _COLUMN_OF.items():
        row[field] = row.pop(column)
    if row["model_sigma_ppm"] is None:  # stored by 0.1.0
        row["model_sigma_ppm"] = [None] * len(row["gases"])
    return cast(ReadingRow, row)


def to_row(result: Result, rules: Accounting, now: datetime) -> ReadingRow:
    """Make the first revision of a result's reading, with the marks that the site's rules give it.

    Raises `InputError` for a result that would corrupt the totals.
    """
    _check_clock(result, rules, now)
    gases = _by_stored_name(result)
    values = gases.values()
    flow = _molar_flow(result, gases.get(WATER), rules)
    flow_uncertainty = result.flow.relative_uncertainty if result.flow else None
    scan_marks = _scan_marks(result, rules) | flow.marks
    marks = {name: scan_marks | _gas_marks(value, rules) for name, value in gases.items()}
    if WATER in marks:
        marks[WATER] |= flow.water_marks

    details = cast(ReadingDetails, result.model_dump(mode="json", include=_DETAIL_FIELDS))
    details["gas_flags"] = {name: value.flags for name, value in gases.items() if value.flags}
    details["scan_marks"] = scan_marks
    if result.replaces:
        details["replaces"] = result.replaces
        details["names_point"] = result.names_point
    if result.retakes:
        details["retakes"] = result.retakes
    return {
        "start_at": result.start.astimezone(UTC),
        "end_at": result.end.astimezone(UTC),
        "stored_at": now,
        "flow_mol_per_s": _flush(flow.mol_per_s),
        "water_flow_mol_per_s": _flush(flow.water_mol_per_s),
        "flow_relative_uncertainty": _flush(flow_uncertainty),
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
        "background_sigma_ppm": [_flush(value.background_sigma_ppm) for value in values],
        "detection_limit_ppm": [_flush(value.detection_limit_ppm) for value in values],
        "reference_sigma_ppm": [_flush(value.reference_sigma_ppm) for value in values],
        "path_sigma_ppm": [_flush(value.path_sigma_ppm) for value in values],
        "model_sigma_ppm": [_flush(value.model_sigma_ppm) for value in values],
        "marks": list(marks.values()),
        "details": details,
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


def _by_stored_name(result: Result) -> dict[str, GasReading]:
    gases = {gas_name(name): value for name, value in result.gases.items()}
    if len(gases) != len(result.gases):
        raise InputError(
            f"two of the names {', '.join(result.gases)} stand for one gas; keep one in the method"
        )
    if len(gases) > MAX_GASES:
        raise InputError(f"the result has {len(gases)} gases; the limit is {MAX_GASES}")
    return gases


class _MolarFlow(NamedTuple):
    mol_per_s: float | None
    marks: int = 0
    water_mol_per_s: float | None = None  # the flow that water is a share of, if that is another
    water_marks: int = 0


def _molar_flow(result: Result, water: GasReading | None, rules: Accounting) -> _MolarFlow:
    """The flow on the concentrations' basis: dry flow = wet flow × (1 − water fraction).

    The fraction is the reading's own H2O unless that is invalid, and else the site's. With neither,
    or with an absurd one, the flow is left as it is and the reading is suspect.

    Water itself is always a share of the wet gas. So a dry reading of it needs both flows.
    """
    if result.flow is None:
        return _MolarFlow(None)
    mol_per_s = result.flow.mol_per_s
    needs_both = result.basis == "dry" and water is not None
    if result.flow.basis == result.basis and not needs_both:
        return _MolarFlow(mol_per_s)

    fraction = rules.water_fraction
    if water is not None and not _flag_marks(water.flags, rules) & Mark.INVALID:
        fraction = max(water.ppm, 0) * 1e-6
    if fraction is None or fraction > MAX_WATER_FRACTION:
        if result.flow.basis == result.basis:  # only water's own mass is in doubt
            return _MolarFlow(mol_per_s, water_marks=_MISMATCH)
        return _MolarFlow(mol_per_s, _MISMATCH)
    is_wet = result.flow.basis == "wet"
    wet_mol_per_s = mol_per_s if is_wet else mol_per_s / (1 - fraction)
    dry_mol_per_s = mol_per_s * (1 - fraction) if is_wet else mol_per_s
    if result.basis == "wet":
        return _MolarFlow(wet_mol_per_s)
    return _MolarFlow(dry_mol_per_s, water_mol_per_s=wet_mol_per_s if needs_both else None)


def _scan_marks(result: Result, rules: Accounting) -> int:
    """The marks of the scan's origin, and of the flags that hold for every gas."""
    marks = _flag_marks(result.shared_flags, rules) | _ORIGIN_MARKS[result.origin]
    if result.engine == "vendor":
        marks |= Mark.VENDOR.value
    return marks


def _gas_marks(value: GasReading, rules: Accounting) -> int:
    marks = _NO_UNCERTAINTY if value.sigma_ppm is None else 0
    if value.modelled:
        marks |= _MODELLED
    if not value.flags:
        return marks
    marks |= _flag_marks(value.flags, rules)
    if NO_LIMIT in value.flags:
        marks |= Mark.NO_LIMIT.value
    if "saturated" in value.flags:
        marks |= Mark.SATURATED.value
    return marks


def _flag_marks(flags: Iterable[str], rules: Accounting) -> int:
    marks = 0
    for flag in flags:
        if flag in rules.invalid_flags:
            marks |= Mark.INVALID.value
        elif flag not in rules.harmless_flags and flag != NO_LIMIT:
            marks |= Mark.SUSPECT.value
    return marks


def _flush(value: _Number) -> _Number:
    if value is not None and abs(value) < _SMALLEST:
        return 0.0
    return value
