"""Gives each row of a table its id and interval, once, however often the table is read.

A row is known by its stamp, and by how many rows with that stamp came before it in the table. If a
table is read from its top again and such a row has changed, it is a revision. A withdrawn row is
taken again if it has changed, comes in another table, or is asked for.

It remembers these keys in the spool, besides the timeline's:

- `pass:NAME`: the present reading of a table from its top, with the rows that wait.
- `rows:STAMP`: the bookings of the rows with this stamp.
- `taken:DIGEST`: that 0.1.0 took this row. These are only read.
"""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

from pydantic import BaseModel, Field, TypeAdapter

from fabtir.formats.results import Row
from fabtir.timing import clocks
from fabtir.timing.order import LocalClock, is_newest_first, sharing_the_last
from fabtir.timing.rhythm import micros
from fabtir.timing.timeline import Slot
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.bookings import CONTENT_DIGITS, Booking
from fabtir_acquirer.drivers.cadence import TIMELINE_KEY, Cadence, horizon, recall_timeline
from fabtir_acquirer.drivers.withdrawn import Withdrawn
from fabtir_acquirer.drivers.zone_watch import ZoneWatch
from fabtir_acquirer.recorder import digest_id

_MOST_WAITING = 4000  # a minute of rows at any analyser's rate; more means a clock that stands
_PASS_DIGITS = 8  # stored with every stamp, and only compared with the pass before
_SECOND_PASS = "+"  # ends the key of a stamp in the hour that comes twice
_YEARS = range(2, 9999)  # outside them, a change of zone overflows


class BookedRow(NamedTuple):
    """A row that is new or has changed."""

    row: Row
    booking: Booking


class _Timed(NamedTuple):
    row: Row
    time: datetime  # in UTC


class _NewRow(NamedTuple):
    row: Row
    time: datetime  # in UTC
    content: str
    key: str  # of its stamp
    plain_id: str
    withdrawn: Booking | None = None  # what it was booked as, if it is taken again


class _Pass(BaseModel):
    """One reading of a table from its top."""

    id: str = Field(default_factory=lambda: uuid.uuid4().hex[:_PASS_DIGITS])
    latest: list[datetime] = []  # what `LocalClock` carries on from
    waiting: list[_NewRow] = []  # the last rows, while more may come that bear their stamp
    waiting_until: datetime | None = None


@dataclass
class _Stamp:
    """The rows that bear one stamp."""

    table: str
    pass_id: str  # of the pass that met it last
    met: int  # how many rows that pass has met
    bookings: list[Booking]


_STAMP = TypeAdapter(_Stamp)


class _Hold(NamedTuple):
    reason: str
    until: datetime


class RowBook:
    """The rows that an instrument's tables have given so far.

    For each part of a table that is read, ask `holds_back`, then call `book`, and store `remember`
    in the same batch as the captures. Call `book` with no rows when `is_due` says so.

    Attributes:
        problem: What seems wrong with the tables' clock, for the heartbeat.
        withdrawn: Refresh it before each part.
    """

    def __init__(self, cadence: Cadence, context: Context) -> None:
        self._context = context
        self._timeline = recall_timeline(cadence, context)
        self.withdrawn = Withdrawn(context, self._timeline)
        self._zone_watch = ZoneWatch(context)
        self._passes: dict[str, _Pass] = {}
        self._stamps: dict[str, _Stamp] = {}  # those met since the last `remember`
        self._changed_tables: set[str] = set()
        self._held: dict[str, _Hold] = {}  # by table

    @property
    def problem(self) -> str | None:
        reasons = (hold.reason for hold in self._held.values())
        return next(reasons, self._zone_watch.problem)

    def holds_back(self, table: str, rows: Sequence[Row], written: datetime) -> bool:
        """Whether to leave these rows in the table for now, since they run into the future."""
        self._held.pop(table, None)
        ends = [row for row in (*rows[:1], *rows[-1:]) if row.time.year in _YEARS]
        if not ends:
            return False
        zone = self._context.site.timezone
        newest = max(LocalClock(zone).in_utc(row.time, near=written) for row in ends)
        limit = horizon(self._context)
        if limit < newest <= limit + clocks.WIDEST_ZONE_GAP:
            reason = clocks.in_the_future(newest, written, zone)
            until = self._context.clock.now() + (newest - limit)
            self._held[table] = _Hold(f"{table} is held back: {reason}", until)
            return True
        self._zone_watch.note(table, newest, written)
        return False

    def is_due(self, table: str) -> bool:
        """Whether to read a table though it has not changed: rows have waited long enough."""
        until = self._pass(table).waiting_until
        if table in self._held:
            until = self._held[table].until
        return until is not None and until <= self._context.clock.now()

    def book(
        self, table: str, rows: Sequence[Row], *, restarted: bool = False, more: bool = False
    ) -> list[BookedRow]:
        """Book the next rows of a table, and give those that are new or have changed.

        `restarted` says that they are from its top again, and `more` that others follow at once.
        """
        before = self._pass(table)
        current = _Pass() if restarted else before
        keyed = self._keyed(self._in_utc(rows, current))
        booked = []
        if restarted and not _come_again(before.waiting, keyed):
            booked = self._place(table, before.waiting)
        self._passes[table] = current
        new_rows, revised = self._sort_out(table, keyed, more=more)
        new_rows = current.waiting + new_rows
        waiting = self._to_wait(new_rows, current, more=more) if rows and new_rows else []
        booked += revised + self._place(table, new_rows[: len(new_rows) - len(waiting)], waiting)
        current.waiting = waiting
        if not waiting:
            current.waiting_until = None
        self._changed_tables.add(table)
        return booked

    def remember(self) -> dict[str, bytes]:
        """What must be stored with the rows that were booked since the last call."""
        memory = {key: _STAMP.dump_json(stamp) for key, stamp in self._stamps.items()}
        for table in self._changed_tables:
            memory[f"pass:{table}"] = self._passes[table].model_dump_json().encode()
        memory[TIMELINE_KEY] = self._timeline.dump()
        self._stamps = {}
        self._changed_tables = set()
        return memory

    def _pass(self, table: str) -> _Pass:
        if table not in self._passes:
            stored = self._context.recall(f"pass:{table}")
            self._passes[table] = _Pass.model_validate_json(stored) if stored else _Pass()
        return self._passes[table]

    def _in_utc(self, rows: Sequence[Row], current: _Pass) -> list[_Timed]:
        """The rows with their times, oldest first."""
        previous = self._timeline.previous
        clock = LocalClock(self._context.site.timezone, current.latest)
        if previous and not current.latest:  # a new table may begin in the hour that comes twice
            clock.latest = [previous]
        if is_newest_first([row.time.replace(tzinfo=None) for row in rows]):
            rows = rows[::-1]
        now = self._context.clock.now()
        timed = [_Timed(row, clock.in_utc(_convertible(row.time), now=now)) for row in rows]
        if rows:
            current.latest = clock.latest
        return timed

    def _to_wait(self, rows: list[_NewRow], current: _Pass, *, more: bool) -> list[_NewRow]:
        """The last rows, if more may come that bear their stamp. It sets how long they wait."""
        now = self._context.clock.now()
        times = [row.time for row in rows]
        patience = self._timeline.patience(times, now, len(rows) - len(current.waiting))
        count = sharing_the_last(times)
        if not (patience or more) or count > _MOST_WAITING:
            return []
        current.waiting_until = now + patience
        return rows[-count:]

    def _sort_out(
        self, table: str, keyed: list[_NewRow], *, more: bool
    ) -> tuple[list[_NewRow], list[BookedRow]]:
        """The rows that are new, and those that have changed. Repeats are in neither."""
        new_rows = []
        revised = []
        for index, stamp, met in self._numbered(table, keyed, more=more):
            earlier = stamp.bookings[index] if index < len(stamp.bookings) else None
            if earlier and self._is_taken_again(earlier, met.content, stamp.table == table):
                new_rows.append(met._replace(withdrawn=earlier))
            elif earlier and earlier.content == met.content:
                continue
            elif earlier and stamp.table == table:
                stamp.bookings[index] = earlier.revised(met.content)
                revised.append(BookedRow(met.row, stamp.bookings[index]))
            else:
                new_rows.append(met)
        return new_rows, revised

    def _is_taken_again(self, earlier: Booking, content: str, is_same_table: bool) -> bool:
        # Some software writes its whole table anew for each row, which offers nothing anew.
        if is_same_table and earlier.content == content:
            return self.withdrawn.wants(earlier)
        return self.withdrawn.holds(earlier)

    def _keyed(self, timed: Sequence[_Timed]) -> list[_NewRow]:
        """The rows with their contents and their stamps' keys, less those that 0.1.0 took."""
        keyed = []
        clock = LocalClock(self._context.site.timezone)
        for row, time in timed:
            values = repr(sorted(row.ppm.items()))
            plain_id = _plain_id(row.time, values)
            withdrawn = None
            if self._context.recall(f"taken:{plain_id}"):
                withdrawn = Booking(plain_id, "", micros(time) - 1, micros(time), free=True)
                if not self.withdrawn.wants(withdrawn):
                    continue
            # By the local time, so that a change of the site's zone makes no row new.
            is_repeat = clock.is_second_pass(row.time, time)
            key = f"rows:{row.time.isoformat()}{_SECOND_PASS if is_repeat else ''}"
            keyed.append(_NewRow(row, time, _content(row, values), key, plain_id, withdrawn))
        return keyed

    def _numbered(
        self, table: str, rows: list[_NewRow], *, more: bool
    ) -> Iterator[tuple[int, _Stamp, _NewRow]]:
        """Each row with its stamp, and its place among those that have borne that."""
        for key, group in groupby(rows, key=lambda row: row.key):
            sharing = list(group)
            stamp = self._stamp(key, table)
            places: Sequence[int] = range(stamp.met, stamp.met + len(sharing))
            is_whole = not stamp.met and not (more and sharing[-1] is rows[-1])
            if is_whole and stamp.table == table and len(sharing) < len(stamp.bookings):
                places = _places_of_remnants(sharing, stamp.bookings)
            stamp.met = places[-1] + 1
            for place, row in zip(places, sharing, strict=True):
                yield place, stamp, row

    def _place(
        self, table: str, rows: Sequence[_NewRow], ahead: Sequence[_NewRow] = ()
    ) -> list[BookedRow]:
        booked = []
        slots = self._slots([new.time for new in rows], [new.time for new in ahead])
        for new, slot in zip(rows, slots, strict=True):
            stamp = self._stamp(new.key, table)
            bookings = stamp.bookings
            row_id = new.plain_id
            if bookings or new.key.endswith(_SECOND_PASS):
                row_id = digest_id(f"{row_id} {new.key} {len(bookings)}".encode())
            booking = Booking.of(row_id, new.content, slot, self.withdrawn.latest_id, new.withdrawn)
            if new.withdrawn and new.withdrawn in bookings:
                bookings[bookings.index(new.withdrawn)] = booking
                stamp.table = table
            else:
                bookings.append(booking)
            booked.append(BookedRow(new.row, booking))
        return booked

    def _slots(self, times: list[datetime], ahead: list[datetime]) -> list[Slot]:
        """Place the times. A stray one in the future takes none, and the gateway refuses it."""
        limit = horizon(self._context)
        placed = iter(self._timeline.place([time for time in times if time <= limit], ahead))
        return [next(placed) if time <= limit else Slot.unused(time) for time in times]

    def _stamp(self, key: str, table: str) -> _Stamp:
        pass_id = self._passes[table].id
        if key not in self._stamps:
            stored = self._context.recall(key)
            unmet = _Stamp(table, pass_id, 0, [])
            self._stamps[key] = _STAMP.validate_json(stored) if stored else unmet
        stamp = self._stamps[key]
        if stamp.pass_id != pass_id:
            stamp.pass_id = pass_id
            stamp.met = 0
        return stamp


def _come_again(waiting: Sequence[_NewRow], rows: Sequence[_NewRow]) -> bool:
    """Whether rows that wait are still the first with their stamp, and so can go on waiting."""
    keys = {row.key for row in waiting}
    contents = [row.content for row in rows if row.key in keys]
    return contents[: len(waiting)] == [row.content for row in waiting]


def _places_of_remnants(rows: Sequence[_NewRow], bookings: Sequence[Booking]) -> list[int]:
    """Which of a stamp's bookings are these rows', now that others have gone from among them.

    They have moved up, and by their order alone would revise the rows whose places they took. Each
    takes the next booking with its content, or the very next if none in reach has it.
    """
    contents = [booking.content for booking in bookings]
    places = []
    first = 0
    for left, row in zip(range(len(rows), 0, -1), rows, strict=True):
        in_reach = contents[first : len(contents) - left + 1]
        places.append(first + (in_reach.index(row.content) if row.content in in_reach else 0))
        first = places[-1] + 1
    return places


def _plain_id(time: datetime, values: str) -> str:
    """The id of the first row with a stamp. In 0.1.0 it was that of every row."""
    return digest_id(f"({time!r}, {values})".encode())


def _content(row: Row, values: str) -> str:
    """A digest of what a row says that bears on a total: its values, and what qualifies them."""
    by_gas = (row.basis, row.detection_limit_ppm, row.gas_flags)
    qualifiers = [sorted(each.items()) for each in by_gas]
    content = f"{values} {qualifiers} {row.ok} {row.sample_line}"
    return digest_id(content.encode(errors="replace"))[:CONTENT_DIGITS]


def _convertible(time: datetime) -> datetime:
    """The time, or for one at the calendar's very edge another that is refused just the same."""
    return time if time.year in _YEARS else datetime(_YEARS[0], 1, 1, tzinfo=UTC)
