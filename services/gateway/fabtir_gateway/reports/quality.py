"""The report's tables on quality and provenance. The calibrator's say so when it is away."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import exc, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.messages.checks import Check
from fabtir.messages.versions import MethodVersion
from fabtir.runtime.retry import sql_state
from fabtir_gateway.alarms import store as alarm_store
from fabtir_gateway.context import Gateway
from fabtir_gateway.problems import STATEMENT_TIMED_OUT
from fabtir_gateway.reports.document import (
    GAS,
    MARKS,
    NONE_IN_PERIOD,
    Column,
    ReportTable,
    TableRow,
)
from fabtir_gateway.reports.records import MAX_LISTED, VERDICTS, Records
from fabtir_gateway.storage.statements import limit_statements
from fabtir_gateway.storage.withdrawals import WITHDRAWN

AWAY = "Not available: the calibrator did not answer when this report was made."

# Finding the versions alone reads every reading, and must not cost a large site its report.
_MAX_VERSION_SEARCH_S = 20
_VALIDATION_VERDICTS = {True: "pass", False: "fail", None: "none"}

_INSTRUMENT = Column("Instrument", "words")
_CHECK = Column("Check", "words")
_VERDICT = Column("Verdict", "verdict")
_METHOD = Column("Method", "words")
_VERSION = Column("Version", "words")
_FROM = Column("From")
_TO = Column("To")

# Each selects its table's columns, in their order.
_INVALID_PERIODS = text("""
    SELECT instrument, state, start_at, end_at,
        date_part('epoch', least(end_at, :end) - greatest(start_at, :start)) / 3600, reason
    FROM gateway.validity
    WHERE start_at < :end AND coalesce(end_at, 'infinity') > :start
    ORDER BY start_at, instrument, state
""")
_CORRECTIONS = text("""
    SELECT instrument, gas, start_at, end_at, scale, offset_ppm
    FROM gateway.calibrations
    WHERE start_at < :end AND until_at > :start
    ORDER BY start_at, instrument, gas
""")
_VERSION_USES = text(f"""
    SELECT instrument, method, method_version, min(start_at), max(end_at),
        count(*), count(revision_reason)
    FROM gateway.readings r
    WHERE purpose = 'sample' AND NOT superseded AND start_at >= :start AND start_at < :end
        AND NOT {WITHDRAWN}
    GROUP BY instrument, method, method_version
    ORDER BY instrument, min(start_at)
""")


class VersionUse(NamedTuple):
    """When, and for how many of an instrument's samples, a method version was used."""

    instrument: str
    method: str | None
    version: str | None
    start: datetime
    end: datetime
    readings: int
    reprocessed: int


def checks(records: Records) -> ReportTable:
    """Each series of checks, with a count of each verdict, and the latest."""
    by_series: dict[tuple[str, str], list[Check]] = defaultdict(list)
    for check in records.checks:
        by_series[check.instrument, check.series].append(check)

    rows: list[TableRow] = []
    for (instrument, series), newest_first in sorted(by_series.items()):
        verdicts = Counter(str(check.verdict) for check in newest_first)
        counts = [verdicts[verdict] for verdict in VERDICTS]
        latest = newest_first[0]
        marks = "simulated" if any(check.simulated for check in newest_first) else ""
        rows.append([instrument, series, *counts, _time_of(latest), latest.verdict, marks])

    count_columns = [Column(verdict.capitalize(), "number") for verdict in VERDICTS]
    cut_short = len(records.checks) >= MAX_LISTED
    return ReportTable(
        "checks",
        "Quality checks",
        [_INSTRUMENT, _CHECK, *count_columns, Column("Latest"), _VERDICT, MARKS],
        rows,
        note=f"Only the latest {MAX_LISTED:,} checks are counted." if cut_short else "",
        if_empty="No check was made in this period." if records.answered else AWAY,
    )


def failed_checks(records: Records) -> ReportTable:
    """Every check that did not pass, the oldest first."""
    rows: list[TableRow] = [
        [check.instrument, check.series, _time_of(check), check.verdict, check.summary]
        for check in reversed(records.checks)
        if check.verdict != "pass"
    ]
    return ReportTable(
        "failed-checks",
        "Checks that did not pass",
        [_INSTRUMENT, _CHECK, Column("Time"), _VERDICT, Column("Finding", "words")],
        rows,
        if_empty=_if_empty(records),
    )


async def invalid_periods(
    connection: AsyncConnection, start: datetime, end: datetime
) -> ReportTable:
    """The invalid and suspect periods as the totals have them, from the gateway's own copy."""
    rows = await connection.execute(_INVALID_PERIODS, {"start": start, "end": end})
    columns = [
        _INSTRUMENT,
        Column("State", "verdict"),
        _FROM,
        _TO,
        Column("In range (h)", "number"),
        Column("Reason", "words"),
    ]
    return ReportTable(
        "invalid-periods",
        "Invalid and suspect periods",
        columns,
        [tuple(row) for row in rows],
        note=(
            "Invalid time is a gap. Suspect time counts as measured. "
            "A period with no end is still open."
        ),
    )


async def corrections(connection: AsyncConnection, start: datetime, end: datetime) -> ReportTable:
    """The span corrections as the totals have them, from the gateway's own copy."""
    rows = await connection.execute(_CORRECTIONS, {"start": start, "end": end})
    return ReportTable(
        "corrections",
        "Span corrections",
        [_INSTRUMENT, GAS, _FROM, _TO, Column("Scale", "number"), Column("Offset (ppm)", "number")],
        [tuple(row) for row in rows],
        note=(
            "Corrected = scale × reading + offset. Both run linearly from these values to the next."
        ),
    )


async def alarms(gateway: Gateway, start: datetime, end: datetime) -> ReportTable:
    """The alarms that were active at some time in the period, the oldest first."""
    async with gateway.engine.connect() as connection:
        newest_first = await alarm_store.find(connection, MAX_LISTED, start=start, end=end)
    columns = [
        Column("Since"),
        Column("Cleared"),
        Column("Severity", "verdict"),
        Column("Subject", "words"),
        Column("Message", "words"),
        Column("Acknowledged by", "words"),
    ]
    rows: list[TableRow] = [
        [
            alarm.since,
            alarm.cleared_at or "active",
            alarm.severity,
            alarm.subject,
            alarm.message,
            ": ".join(words for words in (alarm.acknowledged_by, alarm.note) if words),
        ]
        for alarm in reversed(newest_first)
    ]
    cut_short = len(newest_first) == MAX_LISTED
    note = f"Only the latest {MAX_LISTED:,} alarms are listed." if cut_short else ""
    return ReportTable("alarms", "Alarms", columns, rows, note=note)


async def find_version_uses(
    gateway: Gateway, start: datetime, end: datetime
) -> list[VersionUse] | None:
    """The method versions that the period's samples name, or `None` if that takes too long."""
    try:
        async with gateway.query_slots, gateway.engine.begin() as connection:
            await limit_statements(connection, _MAX_VERSION_SEARCH_S)
            rows = await connection.execute(_VERSION_USES, {"start": start, "end": end})
            return [VersionUse(*row) for row in rows]
    except exc.DBAPIError as error:
        if sql_state(error) == STATEMENT_TIMED_OUT:
            return None
        raise


def versions_used(uses: Sequence[VersionUse] | None) -> ReportTable:
    """The table of what `find_version_uses` found."""
    if uses is None:
        if_empty = (
            f"Too many readings to go through in {_MAX_VERSION_SEARCH_S} s. "
            "The versions below are those active in this period."
        )
    else:
        if_empty = "No readings are kept for this period."
    columns = [
        _INSTRUMENT,
        _METHOD,
        _VERSION,
        _FROM,
        _TO,
        Column("Readings", "number"),
        Column("Reprocessed", "number"),
    ]
    return ReportTable(
        "versions", "Method versions in the readings", columns, uses or [], if_empty=if_empty
    )


def methods(records: Records) -> ReportTable:
    """Who stored each method version, and whether it passed validation."""
    columns = [
        _METHOD,
        _VERSION,
        Column("Engine", "words"),
        Column("Stored by", "words"),
        Column("Stored"),
        Column("Validation", "verdict"),
    ]
    rows: list[TableRow] = [
        [
            version.method,
            version.version,
            version.engine,
            version.actor,
            version.at,
            _VALIDATION_VERDICTS[version.validated],
        ]
        for version in records.versions
    ]
    return ReportTable("methods", "Methods", columns, rows, if_empty=_if_empty(records))


def references(records: Records) -> ReportTable:
    """Each reference spectrum of those versions, once."""
    uses = []
    for version in records.versions:
        for gas in version.gases:
            uses += [(gas.name, reference_id, gas.modelled) for reference_id in gas.references]

    rows: list[TableRow] = []
    for gas_name, reference_id, modelled in dict.fromkeys(uses):
        reference = records.references.get(reference_id)
        file = reference.name if reference else None
        users = [version.version for version in records.versions if _uses(version, reference_id)]
        marks = "modelled" if modelled else ""
        rows.append([gas_name, reference_id, file, ", ".join(users), marks])

    columns = [
        GAS,
        Column("Reference", "words"),
        Column("File", "words"),
        Column("In versions", "words"),
        MARKS,
    ]
    return ReportTable(
        "references",
        "Reference spectra",
        columns,
        rows,
        note="A version is a hash of the method's settings and of its references' contents.",
        if_empty=_if_empty(records),
    )


def _uses(version: MethodVersion, reference_id: str) -> bool:
    return any(reference_id in gas.references for gas in version.gases)


def _time_of(check: Check) -> datetime:
    return check.end or check.requested_at


def _if_empty(records: Records) -> str:
    return NONE_IN_PERIOD if records.answered else AWAY
