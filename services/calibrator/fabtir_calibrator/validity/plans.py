"""What each check asks of the instrument. Section numbers are the SEMATECH protocol's."""

from collections.abc import Sequence
from itertools import product
from typing import Literal, TypedDict, get_args

from fabtir.errors import ConflictError, InputError
from fabtir.messages.base import MAX_NAME_CHARACTERS, Part
from fabtir.messages.checks import CheckKind, CheckOrder
from fabtir.messages.instrument import CheckStep
from fabtir.messages.library import Recording
from fabtir.messages.scans import LINE_SHAPE_STEP
from fabtir.site.instrument import Cylinder, Instrument
from fabtir.site.quality import QualityCheck, QualityRules
from fabtir.text.wording import one_of

# The labels of a check's steps, by which its scans are found again.
DIRECT = "direct"  # the cylinder's gas, straight into the cell
NATIVE = "native"  # the exhaust alone
SPIKED = "spiked"  # the exhaust, with the cylinder's gas let in at the probe
RISE = "rise"  # the cylinder's gas flooding the probe, scanned as it arrives
ZERO = "zero"  # zero gas
INTERFERENTS = "interferents"  # the interferents' cylinder, straight into the cell

_THROUGH_THE_LINE = ("response", "leak", "spike")
# The roles of the cylinders that each check can use, the preferred one first.
_ROLES: dict[QualityCheck, tuple[str, ...]] = {
    "cts": ("cts",),
    "zero": ("interferent",),
    "spectrometer": ("cts",),
    "response": ("cts",),
    "leak": ("cts",),
    "spike": ("spike", "cts"),
    "span": ("span",),
}
_Purpose = Literal["zero", "cts", "span", "spike", "reference"]
_PURPOSES: dict[QualityCheck, _Purpose] = {
    "cts": "cts",
    "zero": "zero",
    "spectrometer": "cts",
    "response": "spike",
    "leak": "spike",
    "spike": "spike",
    "span": "span",
}
_ZERO_PURGE_VOLUMES = 15.0  # leaves exp(-15), or 0.3 ppm, of a pure gas
# A response check's own `scans` are for the rise. The level before it needs only a mean.
_SCANS_BEFORE_RISE = 3


class Plan(Part):
    """The steps of one check, and what it is judged by.

    It is stored with the check, which so keeps the cylinders and limits of its own day.
    """

    version: Literal[1] = 1
    kind: CheckKind
    series: str
    steps: tuple[CheckStep, ...]
    cylinders: tuple[Cylinder, ...]
    dilution: float  # the spike's share of the sample flow
    pressure_kpa: float | None  # nominal; None leaves it to the method
    rules: QualityRules

    @property
    def scans(self) -> int:
        return sum(step.scans for step in self.steps)


class _StepFields(TypedDict, total=False):
    """Some of the fields of a `CheckStep`."""

    label: str
    purpose: _Purpose
    cylinder: str
    inlet: Literal["cell", "probe"]
    point: str
    flow_slm: float
    cell: str | None
    scans: int
    purge: bool
    purge_volumes: float


def can_run(instrument: Instrument, kind: QualityCheck) -> bool:
    """Whether the instrument has the gas and the valves for this check with no cylinder named."""
    if not instrument.cylinders:
        return False
    if not (instrument.simulated or _has_valves(instrument, kind)):
        return False
    return kind == "zero" or bool(_suitable(instrument, kind))


def _has_valves(instrument: Instrument, kind: QualityCheck) -> bool:
    valves = instrument.modbus.valves if instrument.modbus else None
    if not valves or not valves.cylinders:
        return False
    if kind == "zero":
        return bool(valves.zero)
    if kind == "response":
        return bool(valves.to_probe and valves.flood)
    if kind in _THROUGH_THE_LINE:
        return bool(valves.to_probe and valves.to_cell)
    return bool(valves.to_cell)


def scheduled(instrument: Instrument, rules: QualityRules) -> dict[str, CheckOrder]:
    """The checks that are due at intervals, by series."""
    by_series = {}
    for kind in get_args(QualityCheck):
        check_rules = rules.of(kind)
        if check_rules.every_h and (check_rules.required or can_run(instrument, kind)):
            for order in _orders(instrument, kind):
                by_series[series_of(instrument, order)] = order
    return by_series


def _orders(instrument: Instrument, kind: QualityCheck) -> list[CheckOrder]:
    """A check through the line is made at each point, and a spike with each of its cylinders."""
    points: Sequence[str | None] = instrument.points if kind in _THROUGH_THE_LINE else [None]
    cylinders: Sequence[str | None] = [None]
    if kind == "spike":
        cylinders = [cylinder.id for cylinder in _suitable(instrument, kind)] or cylinders
    return [
        CheckOrder(instrument=instrument.id, kind=kind, point=point, cylinder=cylinder)
        for point, cylinder in product(points, cylinders)
    ]


def series_of(instrument: Instrument, order: CheckOrder) -> str:
    """Name what a check tests: a leak in one point's line is not mended by a pass at another.

    The name is the kind of check, and then, with colons between:

    - the point, for a check through the line;
    - the gases, for a response or a spike with another cylinder than a `cts` one;
    - the cylinder, for a span that does not use exactly the span cylinders;
    - the cell, unless it is the first.
    """
    parts: list[str] = [order.kind]
    if order.kind in _THROUGH_THE_LINE:
        point = order.point or instrument.points[0]
        _require(point, instrument.points, "point", instrument)
        parts.append(point)
    cylinders = _cylinders(instrument, order)
    if order.kind in ("response", "spike") and cylinders and cylinders[0].role != "cts":
        parts.append("+".join(sorted(cylinders[0].ppm)))
    if order.kind == "span" and cylinders != _suitable(instrument, "span"):
        parts.append(cylinders[0].id)
    if order.cell:
        _require_cell(instrument, order.cell)
        if order.cell != instrument.cells[0].id:
            parts.append(order.cell)
    return ":".join(parts)[:MAX_NAME_CHARACTERS]


def kind_of(series: str) -> str:
    """The kind of the checks in a series."""
    return series.partition(":")[0]


def plan_check(instrument: Instrument, rules: QualityRules, order: CheckOrder) -> Plan:
    """Lay out the steps of a check, or refuse an order that the instrument cannot follow."""
    kind = order.kind
    cylinders = _cylinders(instrument, order)
    if order.point and kind not in _THROUGH_THE_LINE:
        raise InputError(
            f"a {kind} check does not use a point; only {', '.join(_THROUGH_THE_LINE)} do"
        )
    if order.cycles and kind != "spike":
        raise InputError(f"a {kind} check has no cycles; only spike does")
    if not cylinders and kind != "zero":
        raise ConflictError(
            f"instrument {instrument.id} has no cylinder for a {kind} check; "
            f'add an [[instrument.cylinder]] with role = "{_ROLES[kind][0]}" to the site file'
        )
    series = series_of(instrument, order)
    common = _StepFields(purpose=_PURPOSES[kind], cell=order.cell, scans=rules.of(kind).scans)
    steps = [common | step for step in _steps(instrument, rules, order, cylinders)]
    return _plan(instrument, rules, kind, series, steps, cylinders, order.cell)


def plan_recording(instrument: Instrument, rules: QualityRules, recording: Recording) -> Plan:
    """Lay out the steps that record a reference from a cylinder of one gas."""
    cylinder = _named(instrument, recording.cylinder)
    if len(cylinder.ppm) > 1:
        raise InputError(
            f"cylinder {cylinder.id} holds {' and '.join(cylinder.ppm)}; a reference is of one gas"
        )
    if recording.cell:
        _require_cell(instrument, recording.cell)
    common = _StepFields(purpose="reference", cell=recording.cell, scans=recording.scans)
    direct = _StepFields(label=DIRECT, cylinder=cylinder.id)
    # Zero gas just before the cylinder's is a fresher background than the instrument's own.
    steps = [common | _zero_step(instrument), common | direct]
    series = f"reference:{cylinder.id}"
    return _plan(instrument, rules, "reference", series, steps, [cylinder], recording.cell)


def _steps(
    instrument: Instrument, rules: QualityRules, order: CheckOrder, cylinders: Sequence[Cylinder]
) -> list[_StepFields]:
    """What sets each step of a check apart, in the order in which they run."""
    if order.kind == "zero":
        zero = _zero_step(instrument)
        interferents = [
            zero | _StepFields(label=INTERFERENTS, cylinder=cylinder.id) for cylinder in cylinders
        ]
        return [zero, *interferents]
    if order.kind == "span":
        return [_StepFields(label=cylinder.id, cylinder=cylinder.id) for cylinder in cylinders]

    cylinder_id = cylinders[0].id
    direct = _StepFields(label=DIRECT, cylinder=cylinder_id)
    if order.kind == "cts":
        return [direct]
    if order.kind == "spectrometer":
        return [direct | _StepFields(label=LINE_SHAPE_STEP)]

    native = _StepFields(label=NATIVE, inlet="probe", point=order.point or instrument.points[0])
    spiked = native | _StepFields(label=SPIKED, cylinder=cylinder_id)
    if order.kind == "response":  # 2.2.3
        flood = _StepFields(label=RISE, flow_slm=instrument.sample_flow_slm, purge=False)
        return [native | _StepFields(scans=_SCANS_BEFORE_RISE), spiked | flood]
    if order.kind == "leak":  # 2.2.4
        return [native, spiked, direct]

    steps = [direct]  # of a spike, 2.2.5
    cycles = order.cycles or rules.spike.cycles
    for cycle in range(1, cycles + 1):
        steps.append(spiked | _StepFields(label=f"{SPIKED}-{cycle}"))
        steps.append(native | _StepFields(label=f"{NATIVE}-{cycle}"))
    return steps


def _zero_step(instrument: Instrument) -> _StepFields:
    return _StepFields(label=ZERO, purge_volumes=max(_ZERO_PURGE_VOLUMES, instrument.purge_volumes))


def _plan(
    instrument: Instrument,
    rules: QualityRules,
    kind: CheckKind,
    series: str,
    steps: Sequence[_StepFields],
    cylinders: Sequence[Cylinder],
    cell_id: str | None,
) -> Plan:
    cells = [cell for cell in instrument.cells if cell_id is None or cell.id == cell_id]
    return Plan(
        kind=kind,
        series=series,
        steps=tuple(CheckStep(**step) for step in steps),
        cylinders=tuple(cylinders),
        dilution=min(1.0, instrument.spike_flow_slm / instrument.sample_flow_slm),
        pressure_kpa=cells[0].pressure_kpa if cells else None,
        rules=rules,
    )


def _cylinders(instrument: Instrument, order: CheckOrder) -> list[Cylinder]:
    """The cylinder that the order names; else the first that suits, or for a span all that do."""
    if order.cylinder:
        return [_named(instrument, order.cylinder)]
    suitable = _suitable(instrument, order.kind)
    return suitable if order.kind == "span" else suitable[:1]


def _suitable(instrument: Instrument, kind: QualityCheck) -> list[Cylinder]:
    """The cylinders of the first of this check's roles that has any."""
    for role in _ROLES[kind]:
        cylinders = [cylinder for cylinder in instrument.cylinders if cylinder.role == role]
        if cylinders:
            return cylinders
    return []


def _named(instrument: Instrument, id_: str) -> Cylinder:
    cylinders = {cylinder.id: cylinder for cylinder in instrument.cylinders}
    _require(id_, list(cylinders), "cylinder", instrument)
    return cylinders[id_]


def _require_cell(instrument: Instrument, id_: str) -> None:
    _require(id_, [cell.id for cell in instrument.cells], "cell", instrument)


def _require(id_: str, allowed: Sequence[str], what: str, instrument: Instrument) -> None:
    if id_ not in allowed:
        raise InputError(
            f"instrument {instrument.id} has no {what} {id_!r}; {one_of(id_, allowed)}"
        )
