"""What an instrument does next: a background, a step of a check, or a visit to a point."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from fabtir.errors import ConflictError, InputError
from fabtir.messages.instrument import CheckStep, Progress, RunCheck
from fabtir.messages.scans import CheckTag, Purpose
from fabtir.site.instrument import Instrument
from fabtir.text.wording import one_of
from fabtir_acquirer.plant import Plant, Route

MAX_QUEUED_CHECKS = 32  # checks go before samples, so a long queue is a long gap in the data
_REMEMBERED_CHECKS = 1000  # bounds the memory; an id that is older than these would run again
_ROUNDING_S = 1e-6  # so that a sum of scans' lengths that falls just short costs no further scan


@dataclass(frozen=True)
class PlannedScan:
    """One scan to take, once `purge_volumes` have passed since the valves were set to `route`."""

    route: Route
    purpose: Purpose
    purge_volumes: float
    tag: CheckTag | None = None


class _RoutedStep(NamedTuple):
    step: CheckStep
    route: Route


@dataclass
class _Check:
    """A check's steps that are left, and how many scans the first of them has had."""

    id: str
    steps: deque[_RoutedStep]
    scans_taken: int = 0


class Agenda:
    """Chooses an instrument's next scan.

    Backgrounds come first, then checks, then samples; but a check under way is not interrupted.
    """

    def __init__(self, instrument: Instrument, plant: Plant, *, triggered: bool) -> None:
        self._instrument = instrument
        self._plant = plant
        self._triggered = triggered
        self._first_cell = instrument.cells[0].id if instrument.cells else None
        self._takes_own_backgrounds = triggered and plant.has_valves and self._has_zero_gas()
        self.cell_at = dict.fromkeys(instrument.points, self._first_cell)  # by point
        self._points = deque(instrument.points)  # the first is being sampled
        self._dwelt_s = 0.0
        self._background_at: dict[str | None, datetime] = {}  # by cell
        self.background_wanted = False
        self._checks: deque[_Check] = deque()
        self._progress: dict[str, Progress] = {}

    @property
    def running_check(self) -> str | None:
        """The id of the check that is under way, if any."""
        if not self._checks:
            return None
        check_id = self._checks[0].id
        return check_id if self._progress[check_id] == "running" else None

    def next(self, now: datetime) -> PlannedScan:
        """Plan the next scan. If it is a check's first, that check is running from here on."""
        planned = self._plan_check() if self._checks else self._plan_sample()
        if self._background_due(planned.route.cell, now):
            return self._plan_background(planned.route)
        if planned.tag:
            self._progress[planned.tag.id] = "running"
        return planned

    def done(self, planned: PlannedScan, start: datetime, end: datetime) -> None:
        """Note that a planned scan has been taken."""
        if planned.purpose == "background":
            self._background_at[planned.route.cell] = end
            self.background_wanted = False
        elif planned.tag:
            self._advance_check(planned.tag)
        else:
            self._dwelt_s += (end - start).total_seconds()
            if self._dwelt_s >= self._instrument.dwell_s - _ROUNDING_S:
                self._points.rotate(-1)
                self._dwelt_s = 0.0

    def want_background(self) -> None:
        """Ask for a background outside the schedule. Raises if the instrument cannot take one."""
        if not self._triggered:
            raise ConflictError(
                f"{self._instrument.id} follows its vendor's software; take the background there"
            )
        if self._plant.has_valves:
            self._plant.check(Route(self._first_cell))
        self.background_wanted = True

    def progress(self, check_id: str) -> Progress | None:
        """How far a check has come. `None` if it is not known."""
        return self._progress.get(check_id)

    def add(self, command: RunCheck) -> None:
        """Queue a check. Raises if the valves cannot do all of its steps, or the queue is full."""
        if not self._plant.has_valves:
            raise InputError(
                f"{self._instrument.id} has no valves to run a check with; "
                "see [instrument.modbus.valves]"
            )
        if len(self._checks) >= MAX_QUEUED_CHECKS:
            raise ConflictError(
                f"{self._instrument.id} has {MAX_QUEUED_CHECKS} checks waiting, which is the limit"
            )
        steps = deque(_RoutedStep(step, self._route(step)) for step in command.steps)
        self._checks.append(_Check(command.check_id, steps))
        self._progress[command.check_id] = "queued"
        if len(self._progress) > _REMEMBERED_CHECKS:
            oldest = next(iter(self._progress))
            del self._progress[oldest]

    def fail_checks(self, *, queued_too: bool) -> None:
        """Give up the check that is running."""
        while self._checks and (queued_too or self.running_check):
            self._end_check("failed")

    def _has_zero_gas(self) -> bool:
        try:
            self._plant.check(Route(self._first_cell))
        except InputError:
            return False
        return True

    def _background_due(self, cell: str | None, now: datetime) -> bool:
        taken_at = self._background_at.get(cell)
        if self._takes_own_backgrounds and taken_at is None:
            return True
        if self.running_check:
            return False
        if self.background_wanted:
            return True
        if not self._takes_own_backgrounds or taken_at is None:
            return False
        every = timedelta(seconds=self._instrument.background_every_s)  # 0: no schedule
        return timedelta(0) < every <= now - taken_at

    def _plan_background(self, route: Route) -> PlannedScan:
        # With no valves, whoever asks has filled the cell with zero gas.
        zero_gas = Route(route.cell) if self._plant.has_valves else route
        return PlannedScan(zero_gas, "background", self._instrument.flush_volumes)

    def _plan_sample(self) -> PlannedScan:
        point = self._points[0]
        route = Route(self.cell_at[point], point)
        return PlannedScan(route, "sample", self._instrument.purge_volumes)

    def _plan_check(self) -> PlannedScan:
        check = self._checks[0]
        step, route = check.steps[0]
        if not step.purge:
            volumes = 0.0
        elif step.purge_volumes is None:
            volumes = self._instrument.flush_volumes
        else:
            volumes = step.purge_volumes
        tag = CheckTag(id=check.id, step=step.label, index=check.scans_taken)
        return PlannedScan(route, step.purpose, volumes, tag)

    def _advance_check(self, tag: CheckTag) -> None:
        if self.running_check != tag.id:  # it failed while the scan was under way
            return
        check = self._checks[0]
        check.scans_taken += 1
        if check.scans_taken == check.steps[0].step.scans:
            check.steps.popleft()
            check.scans_taken = 0
        if not check.steps:
            self._end_check("done")

    def _end_check(self, progress: Progress) -> None:
        check = self._checks.popleft()
        self._progress[check.id] = progress

    def _route(self, step: CheckStep) -> Route:
        instrument = self._instrument
        self._require("cylinder", step.cylinder, [cylinder.id for cylinder in instrument.cylinders])
        self._require("cell", step.cell, [cell.id for cell in instrument.cells])
        self._require("point", step.point, instrument.points)

        point = None
        share = 1.0
        if step.inlet == "probe":
            point = step.point or instrument.points[0]
            if step.cylinder:
                cylinder_slm = step.flow_slm or instrument.spike_flow_slm
                share = min(cylinder_slm / instrument.sample_flow_slm, 1.0)
        route = Route(step.cell or self._first_cell, point, step.cylinder, share)
        self._plant.check(route)
        return route

    def _require(self, kind: str, name: str | None, known: Sequence[str]) -> None:
        if name is not None and name not in known:
            raise InputError(f"{self._instrument.id} has no {kind} {name!r}; {one_of(name, known)}")
