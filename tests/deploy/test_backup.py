"""Backup and restore at their edges, and schemas from other releases.

`test_demo.py` has the round trip of a site.
"""

import asyncio
import json
import zipfile

import asyncpg
import pytest

from fabtir.errors import FabtirError
from fabtir.runtime import database
from fabtir.runtime.settings import Settings
from fabtir_cli.main import main
from fabtir_cli.operations import backups
from fabtir_cli.operations.target import SCHEMAS, embedded, transaction
from fabtir_gateway.storage import retention
from tests.gateway.support import SITE, at, result, start_gateway

DAY = 86400
AWKWARD = "tab\t, line\n, back\\slash, \\N, \\. and 排氣"


@pytest.fixture
def run(capsys):
    async def command(*arguments):
        status = await asyncio.to_thread(main, list(map(str, arguments)))
        return status, "".join(capsys.readouterr())

    return command


@pytest.fixture
async def sql(database_url):
    connection = await asyncpg.connect(database_url)
    yield connection
    await connection.close()


@pytest.fixture
async def first_release(database_url, sql, run, tmp_path):
    """A backup made at the oldest revision. The database is left empty again."""
    async with transaction(Settings(database_url=database_url)) as connection:
        await database.upgrade(connection, SCHEMAS["gateway"], "gateway", "0001")
    await sql.execute("INSERT INTO gateway.tools VALUES ('etch', $1, NULL, '', true)", AWKWARD)
    assert (await run("backup", tmp_path / "old.zip", "--database-url", database_url))[0] == 0
    await sql.execute("DROP SCHEMA gateway CASCADE")
    return tmp_path / "old.zip"


def altered(path, name, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(path.with_name("altered.zip"), "w") as new:
        for member in {*old.namelist(), name}:
            data = old.read(member) if member in old.namelist() else b""
            new.writestr(member, change(data) if member == name else data)
    return path.with_name("altered.zip")


def with_manifest(path, **fields):
    return altered(path, "manifest.json", lambda data: json.dumps(json.loads(data) | fields))


async def test_dropped_readings_come_back_as_equal_totals_in_an_embedded_database(
    settings, database_url, run, tmp_path
):
    async with start_gateway(settings) as api:
        await api.store(
            *(
                result(day * DAY + 50 * i, 40, {"CF4": 1 / 3 + i})
                for day in (0, 9, 40)
                for i in range(5)
            )
        )
        whole = await api.emissions()
        await retention.drop_readings(api.gateway.engine, api.gateway.calendar, at(20 * DAY))
        assert len((await api.get("readings", start=at(0), end=at(50 * DAY)))["items"]) == 5
        status, said = await run(
            "backup", tmp_path / "fab.zip", "--database-url", database_url, "--site", settings.site
        )
    assert (status, (tmp_path / "fab.zip").stat().st_mode & 0o077) == (0, 0), said
    assert (
        "exists already"
        in (await run("backup", tmp_path / "fab.zip", "--database-url", database_url))[1]
    )

    assert (await run("restore", tmp_path / "fab.zip", "--data-dir", tmp_path / "new"))[0] == 0

    assert (tmp_path / "new" / "site.toml").read_text() == SITE
    with embedded(tmp_path / "new") as restored:
        async with start_gateway(settings, database_url=restored.database_url) as api:
            assert (await api.emissions())["total"]["mass_kg"] == pytest.approx(
                whole["total"]["mass_kg"], rel=1e-12
            )


async def test_an_older_backup_is_upgraded_and_never_overwrites(
    first_release, database_url, sql, run
):
    assert (await run("restore", first_release, "--database-url", database_url))[0] == 0

    assert tuple(await sql.fetchrow("SELECT name, abatement, stack FROM gateway.tools")) == (
        AWKWARD,
        None,
        "",
    )
    for schema, scripts in SCHEMAS.items():
        assert (
            await sql.fetchval(f"SELECT * FROM {schema}.alembic_version")
            == database.revisions(scripts)[0]
        )
    status, said = await run("restore", first_release, "--database-url", database_url)
    assert (status, await sql.fetchval("SELECT count(*) FROM gateway.tools")) == (1, 1)
    assert "never overwrites" in said


async def test_a_newer_or_damaged_backup_is_refused_and_leaves_nothing(
    first_release, database_url, sql, run
):
    async def refused(path, cause):
        status, said = await run("restore", path, "--database-url", database_url)
        assert (status, await sql.fetchval("SELECT to_regnamespace('gateway')")) == (1, None)
        assert cause in said

    await refused(with_manifest(first_release, fabtir_backup=2, tables="changed"), "format 2")
    await refused(
        with_manifest(first_release, revisions={"gateway": "9999"}), "upgrade fabtir here"
    )
    await refused(with_manifest(first_release, tables=[]), "not those of its schema revision")
    await refused(
        altered(first_release, "tables/gateway.tools.tsv", lambda _: b""), "should hold 1 rows"
    )
    await refused(
        altered(first_release, "site/../escaped", lambda _: b"x"), "outside the site's folder"
    )
    stored = altered(first_release, "manifest.json", bytes)
    stored.write_bytes(stored.read_bytes().replace(b"slash", b"slosh"))
    await refused(stored, "Bad CRC")
    first_release.write_bytes(first_release.read_bytes()[:-200])
    await refused(first_release, "is damaged")


async def test_a_backup_that_fails_leaves_no_file(database_url, run, tmp_path):
    for arguments, cause in (
        (("--database-url", database_url), "holds no fabtir data"),
        (("--database-url", f"{database_url}_absent"), "does not exist"),
        (("--database-url", f"{database_url}?sslmode=require"), "SSL"),
        (("--data-dir", tmp_path / "absent"), "no site's data"),
    ):
        status, said = await run("backup", tmp_path / "fab.zip", *arguments)
        assert (status, list(tmp_path.iterdir())) == (1, [])
        assert cause in said


async def test_a_backup_that_lacks_rows_fails_its_own_check(
    database_url, sql, run, tmp_path, monkeypatch
):
    async with transaction(Settings(database_url=database_url)) as connection:
        await database.upgrade(connection, SCHEMAS["gateway"], "gateway")
    await sql.execute("INSERT INTO gateway.tools VALUES ('etch', 'Etch', NULL, '', true)")
    save = backups._save

    async def save_after_truncating(driver, archive, table):
        if table.name == "tools":  # as with a chunk, even a snapshot loses these rows
            other = await asyncpg.connect(database_url)
            await other.execute("TRUNCATE gateway.tools")
            await other.close()
        await save(driver, archive, table)

    monkeypatch.setattr(backups, "_save", save_after_truncating)
    status, said = await run("backup", tmp_path / "fab.zip", "--database-url", database_url)

    assert (status, list(tmp_path.iterdir())) == (1, [])
    assert "gateway.tools held 1 rows at the start, and gave 0" in said


@pytest.mark.parametrize("schema", SCHEMAS)
async def test_a_schema_from_a_newer_release_is_refused_with_the_way_out(database_url, sql, schema):
    engine = database.create_engine(Settings(database_url=database_url))
    await database.migrate(engine, SCHEMAS[schema], schema)
    await sql.execute(f"UPDATE {schema}.alembic_version SET version_num = '9999'")
    with pytest.raises(FabtirError, match=r"revision 9999.*Upgrade fabtir here"):
        await database.migrate(engine, SCHEMAS[schema], schema)
    await engine.dispose()


async def test_there_are_hypertables_exactly_where_the_server_has_timescaledb(
    first_release, database_url, sql, run
):
    await run("restore", first_release, "--database-url", database_url)
    if "timescaledb" in await sql.fetchval("SHOW shared_preload_libraries"):
        tables = await sql.fetch("SELECT hypertable_name FROM timescaledb_information.hypertables")
        assert {name for (name,) in tables} == {"readings", "minutes", "condensed"}
    else:
        assert not await sql.fetch("SELECT FROM pg_extension WHERE extname = 'timescaledb'")
