"""The calibrator service: its background tasks, and who answers which request."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import select

from fabtir.bus import Bus, consume, serve
from fabtir.following import Follower
from fabtir.messages import checks, library, methods, traits, validity
from fabtir.messages import site as site_messages
from fabtir.messages import versions as version_messages
from fabtir.messages.base import Message, Request
from fabtir.messages.events import AuditEntry
from fabtir.messages.results import Result
from fabtir.runtime import database
from fabtir.runtime.clock import Clock, SystemClock
from fabtir.runtime.settings import Settings
from fabtir.site import Site
from fabtir.site.fingerprints import Fingerprints
from fabtir.site.in_force import SiteInForce
from fabtir_calibrator.checks import history, intake, runner
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.library import activations, drafts, references, site_methods, studies
from fabtir_calibrator.library.method_edits import MethodEditor
from fabtir_calibrator.storage import audit, outbox, tables, versions
from fabtir_calibrator.traits import records
from fabtir_calibrator.traits.runner import keep_characterizing
from fabtir_calibrator.validity import plans, rulings, standing

_MIGRATIONS = Path(__file__).parent / "migrations"

_Request = TypeVar("_Request", bound=Request[Any])
_Job = Coroutine[Any, Any, None]


async def run(settings: Settings, clock: Clock | None = None) -> None:
    """Run the calibrator until cancelled.

    `clock` is only read, so it may be a virtual one that an acquirer moves.
    """
    with SiteInForce(settings, "calibrator") as in_force:
        await _run(settings, in_force, clock or SystemClock())


async def _run(settings: Settings, in_force: SiteInForce, clock: Clock) -> None:
    engine = database.create_engine(settings)
    try:
        async with Bus(settings, "calibrator") as bus:
            await database.migrate(engine, _MIGRATIONS, tables.SCHEMA)
            calibrator = Calibrator(in_force.site, engine, bus, clock)
            follower = _SiteFollower(in_force, calibrator)
            async with asyncio.TaskGroup() as tasks:
                for job in (*_answers(calibrator), *_jobs(calibrator)):
                    tasks.create_task(job)
                tasks.create_task(follower.follow())
                tasks.create_task(follower.settle_in())
    finally:
        await engine.dispose()


class _SiteFollower(Follower):
    """Swaps the calibrator's site, and does for each site what a start does."""

    def __init__(self, in_force: SiteInForce, calibrator: Calibrator) -> None:
        super().__init__(in_force, calibrator.bus)
        self._calibrator = calibrator
        self._swapped = asyncio.Event()

    def share(self, of_site: Fingerprints) -> object:
        return of_site.quality

    def take(self, site: Site) -> None:
        self._calibrator.swap_site(site)
        self._swapped.set()

    async def settle_in(self) -> None:
        """Take the method files. After each swap, take the new ones and review the instruments."""
        await site_methods.register_all(self._calibrator, edits_too=not self.in_force.resumed)
        while await self._swapped.wait():
            self._swapped.clear()
            await self._calibrator.insist(_catch_up)
            await site_methods.register_all(self._calibrator, edits_too=False)


def _jobs(calibrator: Calibrator) -> list[_Job]:
    """The work that nobody asks for."""
    take_results = partial(intake.take_results, calibrator)
    take_entries = partial(audit.take_entries, calibrator)
    return [
        _run_schedule(calibrator),
        calibrator.repeat(activations.Broadcaster().tell_analyzers),
        calibrator.repeat(outbox.send_events),
        calibrator.repeat(runner.follow_checks),
        keep_characterizing(calibrator),
        consume(calibrator.bus, Result, "calibrator-checks", take_results, subjects="*.check"),
        consume(calibrator.bus, AuditEntry, "calibrator-audit", take_entries),
    ]


def _answers(calibrator: Calibrator) -> list[_Job]:
    """A server for each kind of request. Those that compute spectra take fewer at a time."""
    editor = MethodEditor()

    def answer(
        kind: type[_Request],
        handler: Callable[[Calibrator, _Request], Awaitable[object]],
        concurrency: int = 4,
        stoppable: bool = False,
    ) -> _Job:
        async def reply(request: _Request) -> Message:
            value = await handler(calibrator, request)
            return value if isinstance(value, Message) else kind.reply_type()(value=value)

        return serve(calibrator.bus, kind, reply, concurrency=concurrency, stoppable=stoppable)

    study = partial(answer, concurrency=1, stoppable=True)  # for what uses the workshop

    return [
        answer(methods.GetCatalog, versions.get_catalog),
        answer(methods.GetMethodBundle, versions.get_bundle),
        answer(version_messages.ListMethods, versions.list_methods),
        answer(version_messages.GetMethodVersion, versions.get_version),
        answer(version_messages.DraftMethod, drafts.draft_method, concurrency=1),
        study(version_messages.AuditMethod, studies.audit_method),
        study(version_messages.ValidateMethod, studies.validate_method),
        answer(version_messages.ActivateMethod, activations.activate_method),
        answer(version_messages.RollBackMethod, activations.roll_back),
        answer(site_messages.ListEditedMethods, editor.list_edited),
        study(site_messages.ReviewMethods, editor.review),
        answer(site_messages.TakeMethods, editor.take, concurrency=1),
        study(library.InspectReference, references.inspect_file),
        study(library.ImportReference, references.import_file),
        answer(library.ListReferences, references.list_references),
        answer(library.GetReference, references.get_reference),
        answer(library.SetPreference, references.set_preference),
        study(library.GetReferenceCurve, studies.get_curve, concurrency=2),
        study(library.CompareReferences, studies.compare_references),
        study(library.AuditLibrary, studies.audit_library),
        answer(library.RecordReference, runner.start_recording),
        answer(checks.StartCheck, runner.start_check),
        answer(checks.EnterCheck, runner.enter_check),
        answer(checks.GetCheck, history.get_check),
        answer(checks.ListChecks, history.list_checks),
        answer(checks.GetSchedule, history.get_schedule),
        answer(checks.GetCharts, history.get_charts),
        answer(traits.StartCharacterization, records.start_run),
        answer(traits.GetCharacterization, records.get_run),
        answer(traits.ListCharacterizations, records.list_runs),
        answer(validity.GetValidity, rulings.get_validity),
        answer(validity.SetValidity, rulings.set_validity),
        answer(validity.GetAuditLog, audit.read_log),
    ]


async def _run_schedule(calibrator: Calibrator) -> None:
    await calibrator.insist(_catch_up)
    await calibrator.repeat(runner.keep_schedule)


async def _catch_up(calibrator: Calibrator) -> None:
    """Review the instruments, by a site file that may have changed."""
    async with calibrator.change() as db:
        await outbox.repeat_states(db)
        known = set(await db.scalars(select(tables.series.c.instrument).distinct()))
    for instrument in calibrator.site.instruments:
        rules = calibrator.rules(instrument.id)
        if instrument.id in known or plans.scheduled(instrument, rules):
            async with calibrator.change() as db:
                await standing.review(calibrator, db, instrument.id)
