"""The backup file: a zip of `manifest.json`, each table as COPY text, and the site's files.

It holds rows and no DDL. The schema comes from the migrations, so that a backup moves between
PostgreSQL versions, and between plain tables and hypertables.
"""

import graphlib
import zipfile
import zlib
from collections.abc import AsyncIterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

from pydantic import AwareDatetime, BaseModel, ValidationError
from sqlalchemy import exc, text
from sqlalchemy.ext.asyncio import AsyncConnection

import fabtir
from fabtir.errors import ConflictError, InputError, UnavailableError
from fabtir.runtime import database
from fabtir.runtime.retry import sql_state
from fabtir_cli.operations.target import SCHEMAS
from fabtir_gateway.storage.locks import guard_snapshot

FORMAT_VERSION = 1

_MANIFEST = "manifest.json"
_SITE = "site/"
_MAX_SMALL_BYTES = 16 * 2**20  # of the manifest, and of each of the site's files
_CHUNK_BYTES = 2**20  # of a table, so that memory does not grow with it
# What reading a damaged zip file raises.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError)
_NO_SUCH_TABLE_OR_SCHEMA = ("42P01", "3F000")

_TABLES = """
    SELECT c.oid, n.nspname AS schema, c.relname AS name,
        ARRAY(
            SELECT CAST(attname AS text) FROM pg_attribute
            WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
            ORDER BY attnum
        ) AS columns,
        ARRAY(
            SELECT confrelid FROM pg_constraint
            WHERE conrelid = c.oid AND confrelid NOT IN (0, c.oid)
        ) AS parents
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = ANY($1) AND c.relkind = 'r' AND c.relname <> 'alembic_version'
    ORDER BY 2, 3
"""
_SEQUENCES = """
    SELECT schemaname || '.' || sequencename, last_value FROM pg_sequences
    WHERE schemaname = ANY($1) AND last_value IS NOT NULL
"""
# Our own triggers, not TimescaleDB's. What they once wrote is in the backup already.
_SWITCH_TRIGGERS = """
    SELECT format(
        'ALTER TABLE %s %s TRIGGER %I', CAST(t.tgrelid AS regclass), CAST($2 AS text), t.tgname
    )
    FROM pg_trigger t
    JOIN pg_proc p ON p.oid = t.tgfoid
    JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE n.nspname = ANY($1)
"""
# A server's own defaults must not change how values are written.
_EXACT_TEXT = """
    SET LOCAL extra_float_digits = 3;
    SET LOCAL datestyle = 'ISO';
    SET LOCAL intervalstyle = 'postgres'
"""


class SavedTable(BaseModel):
    """One table of a backup. `member` is the name of its file in the zip."""

    schema_name: str
    name: str
    columns: list[str]
    rows: int

    @property
    def member(self) -> str:
        return f"tables/{self.schema_name}.{self.name}.tsv"


class _Versioned(BaseModel):
    """What the manifest of every format has, so that a newer one can be told from damage."""

    fabtir_backup: int


class BackupManifest(_Versioned):
    """What a backup holds, and from which release and schema revisions."""

    software_version: str
    created_at: AwareDatetime
    revisions: dict[str, str]  # by schema
    tables: list[SavedTable]  # each after those that it refers to
    sequences: dict[str, int]

    def summary(self) -> str:
        rows = {table.name: table.rows for table in self.tables}
        readings = rows.get("readings", 0)
        scans = rows.get("archive", 0)
        compact = rows.get("compact_scans", 0)
        also = f", {compact} compact ones" if compact else ""
        return f"{readings} readings, {scans} archived scans{also} and the other tables"


async def write(
    connection: AsyncConnection, file: IO[bytes], site_files: Mapping[str, bytes]
) -> BackupManifest:
    """Save every table, and the site's files, to `file`.

    The transaction must be new, and REPEATABLE READ. The backup is then of one instant, while the
    services carry on. It fails, with no manifest, unless it holds every row of that instant.
    """
    await _guard(connection)
    driver = await _driver(connection)
    tables = await _counted(connection, await _tables(driver))
    revisions = {}
    for schema in SCHEMAS:
        revision = await database.revision_of(connection, schema)
        if revision:
            revisions[schema] = revision
    if not revisions:
        raise InputError("this database holds no fabtir data; check its name")
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for table in tables:
            await _save(driver, archive, table)
        manifest = BackupManifest(
            fabtir_backup=FORMAT_VERSION,
            software_version=fabtir.__version__,
            created_at=datetime.now(UTC),
            revisions=revisions,
            tables=tables,
            sequences=dict(await driver.fetch(_SEQUENCES, list(SCHEMAS))),
        )
        for name, data in site_files.items():
            archive.writestr(_SITE + name, data)
        archive.writestr(_MANIFEST, manifest.model_dump_json(indent=1))
    return manifest


def read_manifest(archive: zipfile.ZipFile) -> BackupManifest:
    """Read the manifest, and refuse a backup that this release cannot restore."""
    try:
        data = _read_small(archive, _MANIFEST)
        found = _Versioned.model_validate_json(data).fabtir_backup
        if found > FORMAT_VERSION:
            raise InputError(
                f"the backup has format {found}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade fabtir here"
            )
        manifest = BackupManifest.model_validate_json(data)
    except (KeyError, ValidationError):
        raise InputError(
            f"this is not a fabtir backup: it has no {_MANIFEST} that says so"
        ) from None
    for schema, revision in manifest.revisions.items():
        if schema not in SCHEMAS or revision not in database.revisions(SCHEMAS[schema]):
            raise InputError(
                f"fabtir {manifest.software_version} made this backup, "
                f"with schema {schema!r} at revision {revision}, "
                "which this release does not know; upgrade fabtir here"
            )
    return manifest


def read_site_files(archive: zipfile.ZipFile) -> dict[Path, bytes]:
    """The site and method files, by their paths relative to the site's folder."""
    files = {}
    for name in archive.namelist():
        if name.startswith(_SITE):
            files[Path(name.removeprefix(_SITE))] = _read_small(archive, name)
    for path in files:
        if path.anchor or ".." in path.parts or not path.parts:
            raise InputError(
                f"the backup is damaged: its file {str(path)!r} would lie outside the site's folder"
            )
    return files


async def load(
    connection: AsyncConnection, archive: zipfile.ZipFile, manifest: BackupManifest
) -> None:
    """Build the schemas as they were, fill them, and upgrade them, all in one transaction."""
    await database.lock_schemas(connection)
    driver = await _driver(connection)
    if await _tables(driver):
        raise ConflictError(
            "this database holds a fabtir site already, and a restore never overwrites one; "
            "give a new database or data folder, on which no service has run yet"
        )
    for schema, revision in manifest.revisions.items():
        await database.upgrade(connection, SCHEMAS[schema], schema, revision)
    built = {table.member for table in await _tables(driver)}
    saved = {table.member for table in manifest.tables}
    if built != saved:
        raise InputError(
            "the backup's tables are not those of its schema revision; "
            "it is damaged, or they were altered"
        )
    await _switch_triggers(driver, "DISABLE")
    for table in manifest.tables:
        await _fill(driver, archive, table)
    await _switch_triggers(driver, "ENABLE")
    await driver.executemany(
        "SELECT setval(CAST(CAST($1 AS text) AS regclass), $2)", manifest.sequences.items()
    )
    for schema, scripts in SCHEMAS.items():
        await database.upgrade(connection, scripts, schema)


async def _fill(driver: Any, archive: zipfile.ZipFile, table: SavedTable) -> None:
    """Copy one table's rows in, and check that none is missing."""
    status = await driver.copy_to_table(
        table.name,
        schema_name=table.schema_name,
        columns=table.columns,
        source=_chunks(archive, table.member),
    )
    if status != f"COPY {table.rows}":
        raise InputError(
            f"the backup is damaged: {table.member} should hold {table.rows} rows, "
            f"and gave {status}"
        )
    await driver.execute(f'ANALYZE "{table.schema_name}"."{table.name}"')


async def _driver(connection: AsyncConnection) -> Any:
    """The asyncpg connection, for COPY, within the same transaction."""
    # Through SQLAlchemy, since its first statement is what begins the transaction.
    await connection.execute(text("SET LOCAL statement_timeout = 0"))
    pooled = await connection.get_raw_connection()
    driver: Any = pooled.driver_connection
    await driver.execute(_EXACT_TEXT)
    return driver


async def _tables(driver: Any) -> list[SavedTable]:
    """The services' tables, each after those that it refers to. Rows are not counted."""
    by_oid = {row["oid"]: row for row in await driver.fetch(_TABLES, list(SCHEMAS))}
    parents = {oid: row["parents"] for oid, row in by_oid.items()}
    tables = []
    for oid in graphlib.TopologicalSorter(parents).static_order():
        if oid in by_oid:  # a parent may lie in another's schema
            row = by_oid[oid]
            table = SavedTable(
                schema_name=row["schema"], name=row["name"], columns=row["columns"], rows=0
            )
            tables.append(table)
    return tables


async def _guard(connection: AsyncConnection) -> None:
    """Keep the gateway from compressing or dropping chunks, if its schema is new enough."""
    try:
        async with connection.begin_nested():
            await guard_snapshot(connection)
    except exc.DBAPIError as error:
        if sql_state(error) not in _NO_SUCH_TABLE_OR_SCHEMA:
            raise


async def _counted(connection: AsyncConnection, tables: list[SavedTable]) -> list[SavedTable]:
    """The tables with their counts of rows, taken together while the snapshot is new.

    Truncating, dropping or compressing a chunk takes rows even from a snapshot. Nothing can keep an
    administrator or a policy from that, but a later copy then falls short of this count.
    """
    counts = [f'(SELECT count(*) FROM "{table.schema_name}"."{table.name}")' for table in tables]
    async with connection.begin_nested() as counting:
        rows = await connection.scalar(text(f"SELECT CAST(ARRAY[{', '.join(counts)}] AS int8[])"))
        await counting.rollback()  # gives the locks back
    return [
        table.model_copy(update={"rows": count}) for table, count in zip(tables, rows, strict=True)
    ]


async def _save(driver: Any, archive: zipfile.ZipFile, table: SavedTable) -> None:
    """Copy one table into the zip, and check that it gave the rows that were counted."""
    # A query, since COPY of a hypertable itself gives no rows.
    columns = ", ".join(f'"{column}"' for column in table.columns)
    saved_rows = 0
    with archive.open(table.member, "w", force_zip64=True) as member:

        async def keep(data: bytes) -> None:
            nonlocal saved_rows
            member.write(data)
            saved_rows += data.count(b"\n")  # one within a value is escaped

        await driver.copy_from_query(
            f'SELECT {columns} FROM "{table.schema_name}"."{table.name}"', output=keep
        )
    if saved_rows != table.rows:
        raise UnavailableError(
            f"the backup failed its own check: {table.schema_name}.{table.name} held {table.rows} "
            f"rows at the start, and gave {saved_rows}. It was truncated, or its chunks were "
            "compressed or dropped meanwhile. Back up again, and let no TimescaleDB policy run"
        )


async def _chunks(archive: zipfile.ZipFile, name: str) -> AsyncIterator[bytes]:
    with archive.open(name) as member:
        while data := member.read(_CHUNK_BYTES):
            yield data


async def _switch_triggers(driver: Any, how: str) -> None:
    for (statement,) in await driver.fetch(_SWITCH_TRIGGERS, list(SCHEMAS), how):
        await driver.execute(statement)


def _read_small(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > _MAX_SMALL_BYTES:
        raise InputError(
            f"the backup is damaged: {name} is past the limit of {_MAX_SMALL_BYTES // 2**20} MiB"
        )
    return archive.read(name)
