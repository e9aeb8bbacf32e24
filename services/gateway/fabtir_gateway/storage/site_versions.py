"""The stored versions of the site file. None is ever changed, and none holds a secret."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from pydantic_core import to_json
from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.site import SiteVersion
from fabtir.site import Site
from fabtir.site.differences import differences, without_secrets
from fabtir_gateway.history.facts import edits_between, facts_of, points_added
from fabtir_gateway.history.model import History, Version
from fabtir_gateway.storage import audit

_MAX_DETAIL = 4000  # of an audit entry

_INSERT = text("""
    INSERT INTO gateway.site_versions VALUES (
        :number, :start, :stored_at, :author, :reason, :replaces, :differences,
        :edits, :read_until, :content
    )
""")
_SHOWN = """
    number, start_at AS start, stored_at, author, reason, replaces, differences,
    CAST(edits AS text) <> '{}' AS changes_totals
"""
_LAID = "number, start_at, replaces, CAST(edits AS text), CAST(read_until AS text)"
_LATEST = text(f"""
    SELECT {_LAID}, differences, CAST(content AS text), stored_at
    FROM gateway.site_versions ORDER BY number DESC LIMIT 1
""")
_READ_UNTIL = text("""
    SELECT point, max(last_at) AS last_at FROM gateway.hours
    WHERE point = ANY(:points) GROUP BY point
""")
_WAS_IN_FORCE = text("""
    SELECT EXISTS (
        SELECT FROM gateway.site_versions WHERE CAST(content AS text) = CAST(:content AS text)
    )
""")


class Draft(NamedTuple):
    """A version that is ready to be stored."""

    version: Version
    shown: SiteVersion
    content: dict[str, Any]  # the whole site, as `without_secrets` gives it


class Latest(NamedTuple):
    """The version that is in force."""

    version: Version
    differences: list[str]
    content: dict[str, Any]
    stored_at: datetime


async def lock(connection: AsyncConnection) -> None:
    """Keep other gateways from storing a version until this transaction ends. Reading goes on."""
    await connection.execute(text("LOCK TABLE gateway.site_versions IN EXCLUSIVE MODE"))


async def latest(connection: AsyncConnection) -> Latest | None:
    """The version that was stored last, if there is any."""
    row = (await connection.execute(_LATEST)).first()
    if row is None:
        return None
    return Latest(_version(row), row.differences, json.loads(row.content), row.stored_at)


async def load_history(connection: AsyncConnection, known: History | None = None) -> History:
    """The history as this connection sees it. That is `known`, unless a version has come since."""
    number = await connection.scalar(text("SELECT max(number) FROM gateway.site_versions"))
    if known and known.number == number:
        return known
    rows = await connection.execute(text(f"SELECT {_LAID} FROM gateway.site_versions ORDER BY 1"))
    return History([_version(row) for row in rows])


async def listed(connection: AsyncConnection) -> list[SiteVersion]:
    """Every version, oldest first."""
    rows = await connection.execute(text(f"SELECT {_SHOWN} FROM gateway.site_versions ORDER BY 1"))
    return [SiteVersion.model_validate(dict(row)) for row in rows.mappings()]


async def was_in_force(connection: AsyncConnection, site: Site) -> bool:
    """Whether any version is of just this site."""
    return bool(await connection.scalar(_WAS_IN_FORCE, {"content": _json(without_secrets(site))}))


def first_draft(site: Site, author: str, retired: dict[str, Any]) -> Draft:
    """The version that holds for all earlier time. `retired` has facts on points that have gone."""
    version = Version(1, None, facts_of(site) | retired, {})
    return _draft(version, site, [], author, None)


async def draft(
    connection: AsyncConnection,
    site: Site,
    author: str,
    start: datetime,
    reason: str | None = None,
    *,
    dated: bool = False,
) -> Draft | None:
    """The version that would put a site in force from `start`, or `None` if it changes nothing.

    If the site is in force already and the start is one that the user has `dated`, the draft gives
    that start to the latest version's edit.
    """
    last = await latest(connection)
    assert last is not None  # the gateway stores the first before it is ready
    previous = last.version
    if lines := differences(last.content, without_secrets(site)):
        old = facts_of(Site.model_validate(last.content))
        new = facts_of(site)
        found = await connection.execute(_READ_UNTIL, {"points": points_added(old, new)})
        read_until = {row.point: row.last_at for row in found}
        version = Version(previous.number + 1, start, edits_between(old, new), read_until)
        return _draft(version, site, lines, author, reason)
    if not dated or not previous.edits or previous.start in (None, start):
        return None
    version = previous._replace(number=previous.number + 1, start=start, replaces=previous.number)
    return _draft(version, site, last.differences, author, reason)


async def store(connection: AsyncConnection, new: Draft) -> None:
    """Store a version, and put its differences in the audit log. The caller holds `lock`."""
    shown = new.shown
    values = shown.model_dump(exclude={"changes_totals"}) | {
        "edits": _json(new.version.edits),
        "read_until": _json(new.version.read_until),
        "content": _json(new.content),
    }
    await connection.execute(_INSERT, values)
    if shown.start is None:
        return
    opening = f"acts from {shown.start.isoformat(timespec='seconds')}"
    if shown.replaces:
        opening += f", in place of version {shown.replaces}"
    if shown.reason:
        opening += f", because: {shown.reason}"
    for detail in _details(opening, shown.differences):
        await audit.record(connection, shown.author, "site.edit", f"version {shown.number}", detail)


def _draft(
    version: Version, site: Site, lines: list[str], author: str, reason: str | None
) -> Draft:
    shown = SiteVersion(
        number=version.number,
        start=version.start,
        stored_at=datetime.now(UTC),
        author=author,
        reason=reason,
        differences=lines,
        changes_totals=bool(version.edits),
        replaces=version.replaces,
    )
    return Draft(version, shown, without_secrets(site))


def _details(opening: str, lines: Sequence[str]) -> Iterator[str]:
    """The texts of as many audit entries as it takes to hold every line."""
    detail = opening
    for line in lines:
        if len(detail) + len(line) + 2 > _MAX_DETAIL:
            yield detail
            detail = "continued"
        detail += f"; {line}"
    yield detail[:_MAX_DETAIL]


def _json(value: object) -> str:
    return to_json(value, inf_nan_mode="strings").decode()


def _version(row: Row[Any]) -> Version:
    read_until = json.loads(row.read_until)
    return Version(
        number=row.number,
        start=row.start_at,
        edits=json.loads(row.edits),
        read_until={point: datetime.fromisoformat(time) for point, time in read_until.items()},
        replaces=row.replaces,
    )
