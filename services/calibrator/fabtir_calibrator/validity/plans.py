"""What each check asks of the instrument. Section numbers are the SEMATECH protocol's."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

from fabtir.errors import ConflictError, InputError
from fabtir.messages.base import Part
from fabtir.messages.checks import CheckKind, CheckOrder
from fabtir.messages.instrument import CheckStep
from fabtir.messages.library import Recording
from fabtir.messages.scans import LINE_SHAPE_STEP
from fabtir.site.instrument import Cylinder, Instrument
from fabtir.site.quality import QualityCheck, QualityRules
from fabtir.text.wording import one_of

DIRECT, NATIVE, SPIKED, RISE, ZERO, INTERFERENTS = (
    "direct",
    "native",
    "spiked",
    "rise",
    "zero",
    "interferents",
)

_THROUGH_THE_LINE = ("response", "leak", "spike")
_ROLES: dict[QualityCheck, tuple[str, ...]] = {  # of the cylinder, by preference
    "cts": ("cts",),
    "zero": ("interferent",),
    "spectrometer": ("cts",),
    "response": ("cts",),
    "leak": ("cts",),
    "spike": ("spike", "cts"),
    "span": ("span",),
}
_PURPOSES = {
    "cts": "cts",
    "spectrometer": "cts",
    "zero": "zero",
    "span": "span",
}  # the rest go in at the probe
_ZERO_PURGE_VOLUMES = 15.0  # leaves 0.3 ppm of a pure gas


class Plan(Part):
    """Stored with the check, so that it is judged by the cylinders and limits of its own day."""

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


def can_run(instrument: Instrument, kind: QualityCheck) -> bool:
    """Whether the instrument has the gas and the valves for this check with no cylinder named."""
    valves = instrument.modbus.valves if instrument.modbus else None
    if not instrument.cylinders or not (instrument.simulated or (valves and valves.cylinders)):
        return False
    if valves and not instrument.simulated:
        needed = {"zero": valves.zero, "response": valves.to_probe and valves.flood}
        through_line = valves.to_probe and valves.to_cell
        if not needed.get(kind, through_line if kind in _THROUGH_THE_LINE else valves.to_cell):
            return False
    return kind == "zero" or bool(_suitable(instrument, kind))


def scheduled(instrument: Instrument, rules: QualityRules) -> dict[str, CheckOrder]:
    """The checks that are due at intervals, by series."""
    orders = [
        CheckOrder(instrument=instrument.id, kind=kind, point=point, cylinder=cylinder)
        for kind in get_args(QualityCheck)
        if rules.of(kind).every_h and (rules.of(kind).required or can_run(instrument, kind))
        for point in (instrument.points if kind in _THROUGH_THE_LINE else [None])
        for cylinder in _spiked_with(instrument, kind)
    ]
    return {series_of(instrument, order): order for order in orders}


def _spiked_with(instrument: Instrument, kind: QualityCheck) -> Sequence[str | None]:
    each = [cylinder.id for cylinder in _suitable(instrument, kind)]
    return each if each and kind == "spike" else [None]


def series_of(instrument: Instrument, order: CheckOrder) -> str:
    """Names what is tested: a leak in one point's line is not mended by a pass at another."""
    parts: list[str] = [order.kind]
    if order.kind in _THROUGH_THE_LINE:
        parts.append(_one_of(order.point, instrument.points, "point", instrument))
    cylinders = _cylinders(instrument, order)
    if order.kind in ("response", "spike") and cylinders and cylinders[0].role != "cts":
        parts.append("+".join(sorted(cylinders[0].ppm)))
    if order.kind == "span" and cylinders != _suitable(instrument, "span"):
        parts.append(cylinders[0].id)
    cells = [cell.id for cell in instrument.cells]
    if order.cell and _one_of(order.cell, cells, "cell", instrument) != cells[0]:
        parts.append(order.cell)
    return ":".join(parts)[:200]


def plan_check(instrument: Instrument, rules: QualityRules, order: CheckOrder) -> Plan:
    kind, cylinders = order.kind, _cylinders(instrument, order)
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
    common = {"purpose": _PURPOSES.get(kind, "spike"), "cell": order.cell}
    steps = [
        {"scans": rules.of(kind).scans} | common | step
        for step in _steps(instrument, rules, order, cylinders)
    ]
    return _plan(instrument, rules, kind, series, steps, cylinders, order.cell)


def plan_recording(instrument: Instrument, rules: QualityRules, recording: Recording) -> Plan:
    cylinder = _named(instrument, recording.cylinder)
    if len(cylinder.ppm) > 1:
        raise InputError(
            f"cylinder {cylinder.id} holds {' and '.join(cylinder.ppm)}; a reference is of one gas"
        )
    if recording.cell:
        _one_of(recording.cell, [cell.id for cell in instrument.cells], "cell", instrument)
    common = {"purpose": "reference", "cell": recording.cell, "scans": recording.scans}
    # Zero gas just before the cylinder's is a fresher background than the instrument's own.
    steps = [common | _zero_step(instrument), common | {"label": DIRECT, "cylinder": cylinder.id}]
    return _plan(
        instrument,
        rules,
        "reference",
        f"reference:{cylinder.id}",
        steps,
        [cylinder],
        recording.cell,
    )


def _steps(
    instrument: Instrument, rules: QualityRules, order: CheckOrder, gas: Sequence[Cylinder]
) -> list[dict[str, Any]]:
    if order.kind == "zero":
        zero = _zero_step(instrument)
        return [
            zero,
            *(zero | {"label": INTERFERENTS, "cylinder": cylinder.id} for cylinder in gas),
        ]
    if order.kind == "span":
        return [{"label": cylinder.id, "cylinder": cylinder.id} for cylinder in gas]
    direct = {"label": DIRECT, "cylinder": gas[0].id}
    if order.kind not in _THROUGH_THE_LINE:
        return [direct | {"label": LINE_SHAPE_STEP} if order.kind == "spectrometer" else direct]
    native = {"label": NATIVE, "inlet": "probe", "point": order.point or instrument.points[0]}
    spiked = native | {"label": SPIKED, "cylinder": gas[0].id}
    if order.kind == "response":  # 2.2.3
        return [
            native | {"scans": 3},
            spiked | {"label": RISE, "flow_slm": instrument.sample_flow_slm, "purge": False},
        ]
    if order.kind == "leak":  # 2.2.4
        return [native, spiked, direct]
    cycles = range(1, (order.cycles or rules.spike.cycles) + 1)  # 2.2.5
    return [
        direct,
        *(step | {"label": f"{step['label']}-{n}"} for n in cycles for step in (spiked, native)),
    ]


def _zero_step(instrument: Instrument) -> dict[str, Any]:
    return {"label": ZERO, "purge_volumes": max(_ZERO_PURGE_VOLUMES, instrument.purge_volumes)}


def _plan(
    instrument: Instrument,
    rules: QualityRules,
    kind: CheckKind,
    series: str,
    steps: Sequence[dict[str, Any]],
    cylinders: Sequence[Cylinder],
    cell_id: str | None,
) -> Plan:
    cell = next((cell for cell in instrument.cells if cell_id in (None, cell.id)), None)
    return Plan(
        kind=kind,
        series=series,
        steps=tuple(CheckStep(**step) for step in steps),
        cylinders=tuple(cylinders),
        dilution=min(1.0, instrument.spike_flow_slm / instrument.sample_flow_slm),
        pressure_kpa=cell.pressure_kpa if cell else None,
        rules=rules,
    )


def _cylinders(instrument: Instrument, order: CheckOrder) -> list[Cylinder]:
    if order.cylinder:
        return [_named(instrument, order.cylinder)]
    return _suitable(instrument, order.kind)[: None if order.kind == "span" else 1]


def _suitable(instrument: Instrument, kind: QualityCheck) -> list[Cylinder]:
    by_role = (
        [cylinder for cylinder in instrument.cylinders if cylinder.role == role]
        for role in _ROLES[kind]
    )
    return next(filter(None, by_role), [])


def _named(instrument: Instrument, id_: str) -> Cylinder:
    cylinders = {cylinder.id: cylinder for cylinder in instrument.cylinders}
    return cylinders[_one_of(id_, list(cylinders), "cylinder", instrument)]


def _one_of(id_: str | None, allowed: Sequence[str], what: str, instrument: Instrument) -> str:
    if id_ is not None and id_ not in allowed:
        raise InputError(
            f"instrument {instrument.id} has no {what} {id_!r}; {one_of(id_, allowed)}"
        )
    return id_ or allowed[0]
