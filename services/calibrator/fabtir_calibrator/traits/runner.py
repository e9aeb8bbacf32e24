"""Carries out characterizations one at a time, and drafts what they learn.

A run stays pending until its outcome is stored, so a restart takes it up again. Two calibrators may
both work on it; the first to end it counts.
"""

import asyncio
import logging
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir.messages.base import storable
from fabtir.messages.methods import GetMethodBundle
from fabtir.messages.traits import CharacterizationOrder, CharacterizationRun
from fabtir.methods import Method
from fabtir.methods.definition import MAX_DESCRIPTION_CHARACTERS
from fabtir.runtime import retry
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.library import drafts
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import characterization
from fabtir_calibrator.traits import novelty, records, scans, worker

log = logging.getLogger(__name__)

# Fewer can be fitted, but their scatter would pass for a trait more than once in a hundred runs.
_LEAST_SCANS = 6


class _Ending(NamedTuple):
    """A run's columns as they are to be stored, and the method with what it learnt, if anything."""

    columns: dict[str, Any]
    draft: Method | None = None


async def keep_characterizing(calibrator: Calibrator) -> None:
    """Until cancelled, do the runs that people ask for, and after those the ones that fall due."""
    up_since = calibrator.clock.now()

    async def work(_: Calibrator) -> None:
        while run := await _next_run(calibrator, up_since):
            await _carry_out(calibrator, run)

    await calibrator.repeat(work)


async def _next_run(calibrator: Calibrator, up_since: datetime) -> CharacterizationRun | None:
    async with calibrator.transaction() as db:
        if run := await records.oldest_pending(db):
            return run
        if not await records.first_due(calibrator, db, up_since):
            return None
    async with calibrator.change(records.LOCK) as db:
        # Another calibrator may have been quicker.
        if instrument := await records.first_due(calibrator, db, up_since):
            order = CharacterizationOrder(instrument=instrument)
            await records.queue(calibrator, db, order, records.SCHEDULE)
        return await records.oldest_pending(db)


async def _carry_out(calibrator: Calibrator, run: CharacterizationRun) -> None:
    """End a run, unless something is away for now. No other fault may hold up the next."""
    try:
        await _end(calibrator, run, await _study(calibrator, run))
    except Exception as error:
        if retry.is_passing(error):
            raise
        cause = str(error)
        if not isinstance(error, InputError):
            log.exception("characterization %d failed", run.id)
            cause = f"{type(error).__name__}; see the calibrator's log"
        failed = {"outcome": "failed", "summary": storable(f"nothing was learnt: {cause}")}
        await _end(calibrator, run, _Ending(failed))


async def _study(calibrator: Calibrator, run: CharacterizationRun) -> _Ending:
    """Learn from the run's scans, starting from the version that the instrument has now."""
    method_id = calibrator.instrument(run.instrument).method
    version = await versions.active_version(calibrator, method_id, run.instrument)
    async with calibrator.transaction() as db:
        definition = await versions.definition(db, version)
    assert definition
    with_backgrounds = definition.analysis.background != "self"
    evidence = await scans.fetch(calibrator.bus, run, with_backgrounds=with_backgrounds)
    columns: dict[str, Any] = {"method": method_id, "base_version": version}
    if len(evidence.samples) < _LEAST_SCANS:
        return _Ending(columns | _too_few(calibrator, f"it has {len(evidence.samples)} samples"))

    bundle = await versions.get_bundle(calibrator, GetMethodBundle(version=version))
    lesson = await worker.learn(bundle.payload, [*evidence.backgrounds, *evidence.samples])
    if lesson.scans < _LEAST_SCANS:
        found = f"only {lesson.scans} of {len(evidence.samples)} samples can be analysed"
        return _Ending(columns | _too_few(calibrator, found))
    columns |= lesson.model_dump(mode="json", exclude={"schema_version"})
    columns["scanned_at"] = evidence.samples[len(evidence.samples) // 2].start
    columns["simulated"] = any(scan.origin == "simulated" for scan in evidence.samples)
    studied = f"{lesson.scans} scans"
    if compact := sum(scan.scan_id in evidence.compact_ids for scan in evidence.samples):
        studied += f" (of {len(evidence.samples)} taken, {compact} in compact form)"
    if not lesson.settings:
        summary = f"{studied} show no steady difference from version {version}"
        return _Ending(columns | {"outcome": "unchanged", "summary": summary})

    learnt = await asyncio.to_thread(Method.from_bytes, lesson.payload)
    what = ", ".join(lesson.settings)
    summary = f"{studied} show another {what}"
    if learnt.revision != definition.analysis.revision:
        summary += f", which needs revision {learnt.revision} of the analysis"
    return _Ending(columns | {"summary": summary}, _marked(learnt, run.instrument))


def _too_few(calibrator: Calibrator, found: str) -> dict[str, Any]:
    archive = calibrator.site.archive
    advice = "Give an earlier start"
    if not archive.keep_compact_days:
        advice = (
            f"It keeps {100 * archive.share:g} % of unflagged samples; "
            "give an earlier start, or raise archive.share"
        )
    summary = (
        f"the archive has too few scans of this period: {found}, and {_LEAST_SCANS} are needed. "
        f"{advice}"
    )
    return {"outcome": "too-few-scans", "summary": summary}


def _marked(method: Method, instrument: str) -> Method:
    """With the instrument in its description, so that no other can come to the same version."""
    mark = f"(characterized for {instrument})"
    unmarked = method.definition.description.removesuffix(mark).strip()
    description = f"{unmarked[: MAX_DESCRIPTION_CHARACTERS - len(mark) - 1]} {mark}".strip()
    definition = method.definition.model_copy(update={"description": description})
    return Method(definition, method.references)


async def _end(calibrator: Calibrator, run: CharacterizationRun, ending: _Ending) -> None:
    """Store the outcome and its draft together, unless another calibrator has."""
    this_run = characterization.c.number == run.id
    async with calibrator.change(records.LOCK) as db:
        if await db.scalar(select(characterization.c.outcome).where(this_run)) != "pending":
            return
        columns = ending.columns
        if ending.draft:
            ended = CharacterizationRun.model_validate(dict(run) | columns)
            columns = columns | await _draft_unless_waiting(calibrator, db, ended, ending.draft)
        await db.execute(update(characterization).where(this_run).values(columns))
    log.info("characterization %d of %s: %s", run.id, run.instrument, columns["summary"])


async def _draft_unless_waiting(
    calibrator: Calibrator, db: AsyncConnection, run: CharacterizationRun, draft: Method
) -> dict[str, Any]:
    """Give the columns that say which draft has what the run learnt."""
    assert run.method
    last_drafted = (
        select(characterization)
        .filter_by(instrument=run.instrument, method=run.method, base_version=run.base_version)
        .filter_by(outcome="drafted")
        .order_by(characterization.c.number.desc())
        .limit(1)
    )
    for row in await rows(db, last_drafted):
        earlier = records.describe(row)
        if novelty.is_covered(run.traits, earlier.traits, row["settings"]):
            summary = f"{run.summary}; the draft {earlier.draft_version} already has that"
            version = earlier.draft_version
            return {"outcome": "waiting", "draft_version": version, "summary": summary}
    await drafts.store(calibrator, db, run.method, draft, run.actor, run.instrument)
    summary = f"{run.summary}; drafted {draft.version}, for this instrument alone"
    return {"outcome": "drafted", "draft_version": draft.version, "summary": summary}
