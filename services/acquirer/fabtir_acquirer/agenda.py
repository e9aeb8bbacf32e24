"""What an instrument does next: a background, a step of a check, or a visit to a point."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from fabtir.errors import ConflictError, InputError
from fabtir.messages.instrument import CheckStep, Progress, RunCheck
from fabtir.messages.scans import CheckTag, Purpose
from fabtir.site.instrument import Instrument
from fabtir.text.wording import one_of
from fabtir_acquirer.plant import Plant, Route

MAX_QUEUED_CHECKS = 32
_REMEMBERED_CHECKS = 1000


@dataclass(frozen=True)
class PlannedScan:
    """One scan to take, once `purge_volumes` have passed since the valves were set to `route`."""

    route: Route
    purpose: Purpose
    purge_volumes: float
    tag: CheckTag | None = None


@dataclass
class _Check:
    id: str
    steps: deque[tuple[CheckStep, Route]] = field(default_factory=deque)
    index: int = 0


class Agenda:
    """Backgrounds come first, then checks, then samples; but a check under way is not interrupted."""

    def __init__(self, instrument: Instrument, plant: Plant, *, triggered: bool) -> None:
        self._instrument, self._plant, self._triggered = instrument, plant, triggered
        self._first_cell = instrument.cells[0].id if instrument.cells else None
        self._automatic = triggered and plant.has_valves and self._has_zero_gas()
        self.cell_at = dict.fromkeys(instrument.points, self._first_cell)
        self._points = deque(instrument.points)
        self._dwelt_s = 0.0
        self._background_at: dict[str | None, datetime] = {}
        self.background_wanted = False
        self._checks: deque[_Check] = deque()
        self._progress: dict[str, Progress] = {}

    @property
    def running_check(self) -> str | None:
        return (
            self._checks[0].id
            if self._checks and self._progress[self._checks[0].id] == "running"
            else None
        )

    def next(self, now: datetime) -> PlannedScan:
        stage = self._check_stage() if self._checks else self._sample_stage()
        if self._background_due(stage.route.cell, now):
            return self._background_stage(stage.route)
        if stage.tag:
            self._progress[stage.tag.id] = "running"
        return stage

    def done(self, stage: PlannedScan, start: datetime, end: datetime) -> None:
        """Note that the scan that `stage` asked for has been taken."""
        if stage.purpose == "background":
            self._background_at[stage.route.cell] = end
            self.background_wanted = False
        elif stage.tag:
            self._advance(stage.tag)
        else:
            self._dwelt_s += (end - start).total_seconds()
            if self._dwelt_s >= self._instrument.dwell_s - 1e-6:
                self._points.rotate(-1)
                self._dwelt_s = 0.0

    def want_background(self) -> None:
        if not self._triggered:
            raise ConflictError(
                f"{self._instrument.id} follows its vendor's software; take the background there"
            )
        if self._plant.has_valves:
            self._plant.check(Route(self._first_cell))
        self.background_wanted = True

    def progress(self, check_id: str) -> Progress | None:
        return self._progress.get(check_id)

    def add(self, command: RunCheck) -> None:
        if not self._plant.has_valves:
            raise InputError(
                f"{self._instrument.id} has no valves to run a check with; see [instrument.modbus.valves]"
            )
        if len(self._checks) >= MAX_QUEUED_CHECKS:
            raise ConflictError(
                f"{self._instrument.id} has {MAX_QUEUED_CHECKS} checks waiting, which is the limit"
            )
        self._checks.append(
            _Check(command.check_id, deque((step, self._route(step)) for step in command.steps))
        )
        self._progress[command.check_id] = "queued"
        if len(self._progress) > _REMEMBERED_CHECKS:
            del self._progress[next(iter(self._progress))]

    def fail_checks(self, *, queued_too: bool) -> None:
        while self._checks and (queued_too or self.running_check):
            self._progress[self._checks.popleft().id] = "failed"

    def _has_zero_gas(self) -> bool:
        try:
            self._plant.check(Route(self._first_cell))
        except InputError:
            return False
        return True

    def _background_due(self, cell: str | None, now: datetime) -> bool:
        taken_at = self._background_at.get(cell)
        if self._automatic and taken_at is None:
            return True
        if self.running_check:
            return False
        every = timedelta(seconds=self._instrument.background_every_s)
        expired = (
            self._automatic and taken_at is not None and timedelta(0) < every <= now - taken_at
        )
        return self.background_wanted or expired

    def _background_stage(self, route: Route) -> PlannedScan:
        # With no valves, whoever asks has filled the cell with zero gas.
        zero_gas = Route(route.cell) if self._plant.has_valves else route
        return PlannedScan(zero_gas, "background", self._instrument.flush_volumes)

    def _sample_stage(self) -> PlannedScan:
        point = self._points[0]
        return PlannedScan(
            Route(self.cell_at[point], point), "sample", self._instrument.purge_volumes
        )

    def _check_stage(self) -> PlannedScan:
        check = self._checks[0]
        step, route = check.steps[0]
        volumes = (
            self._instrument.flush_volumes if step.purge_volumes is None else step.purge_volumes
        )
        tag = CheckTag(id=check.id, step=step.label, index=check.index)
        return PlannedScan(route, step.purpose, volumes if step.purge else 0.0, tag)

    def _advance(self, tag: CheckTag) -> None:
        if self.running_check != tag.id:  # it failed while the scan was under way
            return
        check = self._checks[0]
        check.index += 1
        if check.index == check.steps[0][0].scans:
            check.steps.popleft()
            check.index = 0
        if not check.steps:
            self._progress[self._checks.popleft().id] = "done"

    def _route(self, step: CheckStep) -> Route:
        instrument = self._instrument
        for key, value, allowed in (
            ("cylinder", step.cylinder, [cylinder.id for cylinder in instrument.cylinders]),
            ("cell", step.cell, [cell.id for cell in instrument.cells]),
            ("point", step.point, instrument.points),
        ):
            if value is not None and value not in allowed:
                raise InputError(
                    f"{instrument.id} has no {key} {value!r}; {one_of(value, allowed)}"
                )
        point = (step.point or instrument.points[0]) if step.inlet == "probe" else None
        share = min((step.flow_slm or instrument.spike_flow_slm) / instrument.sample_flow_slm, 1.0)
        route = Route(
            step.cell or self._first_cell,
            point,
            step.cylinder,
            share if point and step.cylinder else 1.0,
        )
        self._plant.check(route)
        return route
