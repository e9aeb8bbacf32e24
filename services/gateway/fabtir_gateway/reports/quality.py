"""The report's tables on quality and provenance. Those that the calibrator keeps say so when it is away."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import exc, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import ask
from fabtir.errors import NotFoundError, UnavailableError
from fabtir.messages.checks import Check, CheckQuery, ListChecks
from fabtir.messages.library import GetReference, Reference
from fabtir.messages.versions import ListMethods, MethodState, MethodVersion
from fabtir_gateway.alarms import store as alarm_store
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.context import Gateway
from fabtir_gateway.reports.document import CellValue, Column, ReportTable

MAX_LISTED = 20_000
AWAY = "Not available: the calibrator did not answer when this report was made."

_PATIENCE_S = 5.0
_QUERY_CANCELLED = "57014"
_VERDICTS = ("pass", "fail", "inconclusive", "overdue")
_INSTRUMENT, _FROM, _TO = Column("Instrument", "words"), Column("From"), Column("To")
_INVALID = """
    SELECT instrument, state, start_at, end_at,
        date_part('epoch', least(end_at, :end) - greatest(start_at, :start)) / 3600, reason
    FROM gateway.validity WHERE start_at < :end AND coalesce(end_at, 'infinity') > :start
"""
_CORRECTIONS = """
    SELECT instrument, gas, start_at, end_at, scale, offset_ppm
    FROM gateway.calibrations WHERE start_at < :end AND until_at > :start
"""
_VERSIONS = text("""
    SELECT instrument, method, method_version, min(start_at), max(end_at), count(*), count(revision_reason)
    FROM gateway.readings WHERE purpose = 'sample' AND NOT superseded AND start_at >= :start AND start_at < :end
    GROUP BY 1, 2, 3 ORDER BY 1, 4
""")


@dataclass
class Records:
    """What the calibrator knows of a period."""

    answered: bool = False
    checks: list[Check] = field(default_factory=list)  # the newest first
    versions: list[MethodVersion] = field(default_factory=list)
    references: dict[str, Reference] = field(default_factory=dict)


async def ask_calibrator(
    gateway: Gateway, start: datetime, end: datetime, used: set[CellValue]
) -> Records:
    """`used` are the method versions that the readings name."""
    records, cursor = Records(answered=True), None
    try:
        while len(records.checks) < MAX_LISTED:
            query = CheckQuery(start=start, end=end, limit=500, cursor=cursor)
            page = (await ask(gateway.bus, ListChecks(query=query), _PATIENCE_S)).value
            records.checks += [
                check
                for check in page.items
                if check.verdict in _VERDICTS and check.kind != "reference"
            ]
            if (cursor := page.next_cursor) is None:
                break
        for method in (await ask(gateway.bus, ListMethods(), _PATIENCE_S)).value.items:
            wanted = used | set(_active(method, start, end))
            records.versions += [
                version for version in method.versions if version.version in wanted
            ]
        for id_ in {
            id_ for version in records.versions for gas in version.gases for id_ in gas.references
        }:
            try:
                records.references[id_] = (
                    await ask(gateway.bus, GetReference(id=id_), _PATIENCE_S)
                ).value
            except NotFoundError:
                continue  # its id is still shown
    except UnavailableError:
        return Records()
    return records


def _active(method: MethodState, start: datetime, end: datetime) -> Iterator[str]:
    """A later activation overrules an earlier one from its own start on."""
    until = FOREVER
    for activation in reversed(method.activations):
        since = activation.start or EPOCH
        if max(since, start) < min(until, end):
            yield activation.version
        until = min(until, since)


def checks(records: Records) -> list[ReportTable]:
    series: dict[tuple[str, str], list[Check]] = {}
    for check in records.checks:
        series.setdefault((check.instrument, check.series), []).append(check)
    summary: list[list[CellValue]] = []
    for names, own in sorted(series.items()):
        counts, marks = (
            Counter(str(check.verdict) for check in own),
            "simulated" * any(c.simulated for c in own),
        )
        summary.append(
            [
                *names,
                *(counts[verdict] for verdict in _VERDICTS),
                _time(own[0]),
                own[0].verdict,
                marks,
            ]
        )
    first, verdict = (_INSTRUMENT, Column("Check", "words")), Column("Verdict", "verdict")
    counted = (Column(name.capitalize(), "number") for name in _VERDICTS)
    return [
        ReportTable(
            "checks",
            "Quality checks",
            (*first, *counted, Column("Latest"), verdict, Column("Marks", "marks")),
            summary,
            note=f"Only the latest {MAX_LISTED:,} checks are counted."
            * (len(records.checks) >= MAX_LISTED),
            if_empty="No check was made in this period." if records.answered else AWAY,
        ),
        ReportTable(
            "failed-checks",
            "Checks that did not pass",
            (*first, Column("Time"), verdict, Column("Finding", "words")),
            [
                [c.instrument, c.series, _time(c), c.verdict, c.summary]
                for c in records.checks[::-1]
                if c.verdict != "pass"
            ],
            if_empty=ReportTable.if_empty if records.answered else AWAY,
        ),
    ]


def _time(check: Check) -> datetime:
    return check.end or check.requested_at


async def overlay(connection: AsyncConnection, start: datetime, end: datetime) -> list[ReportTable]:
    """The invalid periods and span corrections as the totals have them, from the gateway's own copy."""
    values = {"start": start, "end": end}
    invalid, corrections = [
        [
            tuple(row)
            for row in await connection.execute(text(f"{select} ORDER BY start_at, 1, 2"), values)
        ]
        for select in (_INVALID, _CORRECTIONS)
    ]
    return [
        ReportTable(
            "invalid-periods",
            "Invalid and suspect periods",
            (
                _INSTRUMENT,
                Column("State", "verdict"),
                _FROM,
                _TO,
                Column("In range (h)", "number"),
                Column("Reason", "words"),
            ),
            invalid,
            note="Invalid time is a gap. Suspect time counts as measured. A period with no end is still open.",
        ),
        ReportTable(
            "corrections",
            "Span corrections",
            (
                _INSTRUMENT,
                Column("Gas", "words"),
                _FROM,
                _TO,
                Column("Scale", "number"),
                Column("Offset (ppm)", "number"),
            ),
            corrections,
            note="Corrected = scale × reading + offset. Both run linearly from these values to the next.",
        ),
    ]


async def alarms(gateway: Gateway, start: datetime, end: datetime) -> ReportTable:
    async with gateway.engine.connect() as connection:
        found = await alarm_store.find(connection, MAX_LISTED, start=start, end=end)
    columns = [Column("Since"), Column("Cleared"), Column("Severity", "verdict")]
    columns += (Column(title, "words") for title in ("Subject", "Message", "Acknowledged by"))
    rows = [
        [
            a.since,
            a.cleared_at or "active",
            a.severity,
            a.subject,
            a.message,
            ": ".join(filter(None, (a.acknowledged_by, a.note))),
        ]
        for a in reversed(found)
    ]
    note = f"Only the latest {MAX_LISTED:,} alarms are listed." * (len(found) == MAX_LISTED)
    return ReportTable("alarms", "Alarms", columns, rows, note=note)


async def versions_used(gateway: Gateway, start: datetime, end: datetime) -> ReportTable:
    rows: Sequence[Sequence[CellValue]] = []
    if_empty = "No readings are kept for this period."
    try:
        async with gateway.query_slots, gateway.engine.begin() as connection:
            # This alone reads every reading, and must not cost a large site its report.
            await connection.execute(text("SET LOCAL statement_timeout = '20s'"))
            rows = [
                tuple(row)
                for row in await connection.execute(_VERSIONS, {"start": start, "end": end})
            ]
    except exc.DBAPIError as error:
        if getattr(error.orig, "sqlstate", None) != _QUERY_CANCELLED:
            raise
        if_empty = "Too many readings to go through in 20 s. The versions below are those active in this period."
    columns = (_INSTRUMENT, Column("Method", "words"), Column("Version", "words"), _FROM, _TO)
    counts = (Column("Readings", "number"), Column("Reprocessed", "number"))
    return ReportTable(
        "versions", "Method versions in the readings", (*columns, *counts), rows, if_empty=if_empty
    )


def methods(records: Records) -> list[ReportTable]:
    if_empty = ReportTable.if_empty if records.answered else AWAY
    validated = {True: "pass", False: "fail", None: "none"}
    gases = dict.fromkeys(
        (gas.name, id_, gas.modelled)
        for v in records.versions
        for gas in v.gases
        for id_ in gas.references
    )
    references = []
    for gas, id_, modelled in gases:
        users = ", ".join(
            v.version for v in records.versions if any(id_ in each.references for each in v.gases)
        )
        known = records.references.get(id_)
        references.append([gas, id_, known.name if known else None, users, "modelled" * modelled])
    return [
        ReportTable(
            "methods",
            "Methods",
            (
                *(Column(title, "words") for title in ("Method", "Version", "Engine", "Stored by")),
                Column("Stored"),
                Column("Validation", "verdict"),
            ),
            [
                [v.method, v.version, v.engine, v.actor, v.at, validated[v.validated]]
                for v in records.versions
            ],
            if_empty=if_empty,
        ),
        ReportTable(
            "references",
            "Reference spectra",
            (
                *(Column(title, "words") for title in ("Gas", "Reference", "File", "In versions")),
                Column("Marks", "marks"),
            ),
            references,
            note="A version is a hash of the method's settings and of its references' contents.",
            if_empty=if_empty,
        ),
    ]
