"""The calibrator service: its background tasks, and who answers which request."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import select

from fabtir.bus import Bus, consume, serve
from fabtir.messages import checks, library, methods, validity
from fabtir.messages import versions as version_messages
from fabtir.messages.base import Message, Request
from fabtir.messages.events import AuditEntry
from fabtir.messages.results import Result
from fabtir.runtime import database
from fabtir.runtime.clock import Clock, SystemClock
from fabtir.runtime.settings import Settings
from fabtir.site import load_site
from fabtir_calibrator.checks import history, intake, runner
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.library import activations, drafts, references, site_methods, studies
from fabtir_calibrator.storage import audit, outbox, tables, versions
from fabtir_calibrator.validity import plans, rulings, standing

_MIGRATIONS = Path(__file__).parent / "migrations"

_Request = TypeVar("_Request", bound=Request[Any])


async def run(settings: Settings, clock: Clock | None = None) -> None:
    """Until cancelled. `clock` is only read, so it may be a virtual one that an acquirer moves."""
    site = load_site(settings.site)
    engine = database.create_engine(settings)
    try:
        async with Bus(settings, "calibrator") as bus:
            await database.migrate(engine, _MIGRATIONS, tables.SCHEMA)
            context = Calibrator(site, engine, bus, clock or SystemClock())
            async with asyncio.TaskGroup() as tasks:
                for job in (*_answers(context), *_jobs(context)):
                    tasks.create_task(job)
    finally:
        await engine.dispose()


def _jobs(context: Calibrator) -> list[Coroutine[Any, Any, None]]:
    return [
        site_methods.register_all(context),
        _run_schedule(context),
        context.repeat(activations.Broadcaster().tell_analyzers),
        context.repeat(outbox.send_events),
        context.repeat(runner.follow_checks),
        consume(
            context.bus,
            Result,
            "calibrator-checks",
            partial(intake.take_results, context),
            subjects="*.check",
        ),
        consume(context.bus, AuditEntry, "calibrator-audit", partial(audit.take_entries, context)),
    ]


def _answers(context: Calibrator) -> list[Coroutine[Any, Any, None]]:
    def answer(
        kind: type[_Request],
        handler: Callable[[Calibrator, _Request], Awaitable[object]],
        concurrency: int = 4,
    ) -> Coroutine[Any, Any, None]:
        async def reply(request: _Request) -> Message:
            value = await handler(context, request)
            return value if isinstance(value, Message) else kind.reply_type()(value=value)

        return serve(context.bus, kind, reply, concurrency=concurrency)

    return [
        answer(methods.GetCatalog, versions.get_catalog),
        answer(methods.GetMethodBundle, versions.get_bundle),
        answer(version_messages.ListMethods, versions.list_methods),
        answer(version_messages.GetMethodVersion, versions.get_version),
        answer(version_messages.DraftMethod, drafts.draft_method, concurrency=1),
        answer(version_messages.AuditMethod, studies.audit_method, concurrency=1),
        answer(version_messages.ValidateMethod, studies.validate_method, concurrency=1),
        answer(version_messages.ActivateMethod, activations.activate_method),
        answer(version_messages.RollBackMethod, activations.roll_back),
        answer(library.InspectReference, references.inspect_file, concurrency=1),
        answer(library.ImportReference, references.import_file, concurrency=1),
        answer(library.ListReferences, references.list_references),
        answer(library.GetReference, references.get_reference),
        answer(library.SetPreference, references.set_preference),
        answer(library.GetReferenceCurve, studies.get_curve, concurrency=2),
        answer(library.CompareReferences, studies.compare_references, concurrency=1),
        answer(library.AuditLibrary, studies.audit_library, concurrency=1),
        answer(library.RecordReference, runner.start_recording),
        answer(checks.StartCheck, runner.start_check),
        answer(checks.EnterCheck, runner.enter_check),
        answer(checks.GetCheck, history.get_check),
        answer(checks.ListChecks, history.list_checks),
        answer(checks.GetSchedule, history.get_schedule),
        answer(checks.GetCharts, history.get_charts),
        answer(validity.GetValidity, rulings.get_validity),
        answer(validity.SetValidity, rulings.set_validity),
        answer(validity.GetAuditLog, audit.read_log),
    ]


async def _run_schedule(context: Calibrator) -> None:
    await context.insist(_catch_up)
    await context.repeat(runner.keep_schedule)


async def _catch_up(context: Calibrator) -> None:
    """The site file may have changed while the service was down."""
    async with context.change() as db:
        await outbox.repeat_states(db)
        known = set(await db.scalars(select(tables.series.c.instrument).distinct()))
    for instrument in context.site.instruments:
        if instrument.id in known or plans.scheduled(instrument, context.rules(instrument.id)):
            async with context.change() as db:
                await standing.review(context, db, instrument.id)
