"""Each database role can do its own work, and is refused the rest."""

import asyncio
import contextlib
import json
import zipfile

import asyncpg
import pytest
from sqlalchemy import make_url

from fabtir.runtime import database
from fabtir.runtime.roles import CALIBRATOR, GATEWAY, OF_SERVICE, READER
from fabtir.runtime.settings import Settings
from fabtir_cli.doctor import servers
from fabtir_cli.main import main
from fabtir_cli.operations import credentials
from fabtir_cli.operations.target import SCHEMAS, transaction
from tests.compatibility.stored.sets import RELEASES

BACKUP = RELEASES / "0.1.0" / "stored" / "backup.zip"
RELEASED = {"gateway": "0004", "calibrator": "0002"}

FOR_NOBODY = (
    "CREATE ROLE another",
    "CREATE DATABASE another",
    "CREATE TABLE public.another ()",
    "SELECT rolpassword FROM pg_authid",
    "SELECT pg_read_file('PG_VERSION')",
    "ALTER ROLE fabtir PASSWORD 'another'",
    "SET ROLE fabtir",
    "DROP SCHEMA views CASCADE",
)
REFUSED = {
    GATEWAY: (
        "DELETE FROM calibrator.series",
        "ALTER TABLE calibrator.quality_check DISABLE TRIGGER keep",
        "CREATE TABLE calibrator.another ()",
        "DROP VIEW views.checks",
        f"SET ROLE {CALIBRATOR}",
    ),
    CALIBRATOR: (
        "SELECT FROM gateway.readings",
        "DELETE FROM gateway.hours",
        "SELECT FROM views.readings",
        "DROP VIEW views.readings",
        f"SET ROLE {GATEWAY}",
    ),
    READER: (
        "SELECT FROM gateway.readings",
        "SELECT FROM calibrator.series",
        "DELETE FROM views.check_schedule",
        "CREATE SCHEMA another",
        "CREATE TABLE views.another ()",
    ),
}
ALLOWED = {
    GATEWAY: ("DELETE FROM gateway.readings", "SELECT FROM calibrator.series"),
    CALIBRATOR: ("DELETE FROM calibrator.series",),
    READER: ("SELECT FROM views.readings", "SELECT FROM views.checks"),
}


async def fabtir(*arguments):
    return await asyncio.to_thread(main, list(map(str, arguments)))


@contextlib.asynccontextmanager
async def connected(url):
    connection = await asyncpg.connect(url)
    try:
        yield connection
    finally:
        await connection.close()


@pytest.fixture
async def urls(postgres_url, database_url, tmp_path):
    """Each role's URL. A password is the whole server's, so these tests take turns."""
    credentials.generate(tmp_path, [], [], with_roles=True)
    superuser = make_url(database_url)
    async with connected(postgres_url) as turn:
        await turn.execute("SELECT pg_advisory_lock(hashtext('roles'))")
        yield {
            role: superuser.set(username=role, password=password).render_as_string(False)
            for role, password in credentials.role_passwords(tmp_path).items()
        }


async def migrate_as_the_services(urls):
    for schema, scripts in SCHEMAS.items():
        engine = database.create_engine(Settings(database_url=urls[OF_SERVICE[schema]]))
        await database.migrate(engine, scripts, schema)
        await engine.dispose()


def contents(backup):
    with zipfile.ZipFile(backup) as archive:
        manifest = json.loads(archive.read("manifest.json"))
    return manifest["tables"], manifest["sequences"]


@pytest.mark.parametrize("history", ["new", "released", "restored"])
async def test_each_role_does_its_work_and_no_other(history, urls, database_url, tmp_path):
    set_up = ("roles", tmp_path, "--database-url", database_url)
    if history == "released":
        async with transaction(Settings(database_url=database_url)) as connection:
            for schema, revision in RELEASED.items():
                await database.upgrade(connection, SCHEMAS[schema], schema, revision)
    if history == "restored":  # as `docker compose run gateway fabtir restore` does
        assert await fabtir(*set_up) == 0
        assert await fabtir("restore", BACKUP, "--database-url", urls[GATEWAY]) == 0
    assert await fabtir(*set_up) == 0
    await migrate_as_the_services(urls)

    for name, url in {"whole.zip": database_url, "gateways.zip": urls[GATEWAY]}.items():
        assert await fabtir("backup", tmp_path / name, "--database-url", url) == 0
    assert contents(tmp_path / "gateways.zip") == contents(tmp_path / "whole.zip")
    for role in OF_SERVICE.values():
        findings = await servers.postgres(Settings(database_url=urls[role]))
        assert not [each for each in findings if each.level == "problem" or "schema" in each.text]
    for role, url in urls.items():
        async with connected(url) as connection:
            for statement in ALLOWED[role]:
                await connection.execute(statement)
            for statement in (*FOR_NOBODY, *REFUSED[role]):
                with pytest.raises(asyncpg.InsufficientPrivilegeError):
                    await connection.execute(statement)

    async with connected(database_url) as superuser, superuser.transaction():
        if "timescaledb" in await superuser.fetchval("SHOW shared_preload_libraries"):
            owners = await superuser.fetch("SELECT owner FROM timescaledb_information.hypertables")
            assert {owner for (owner,) in owners} == {GATEWAY}
        # The next start, while the services are at work, waits for none of them.
        await superuser.execute("LOCK gateway.readings, calibrator.series IN ROW EXCLUSIVE MODE")
        assert await fabtir(*set_up) == 0


async def test_only_a_superuser_with_the_passwords_sets_them_up(
    urls, database_url, tmp_path, capsys
):
    assert await fabtir("roles", tmp_path / "elsewhere", "--database-url", database_url) == 1
    assert "--roles` makes it" in capsys.readouterr().err
    assert await fabtir("roles", tmp_path, "--database-url", database_url) == 0
    assert await fabtir("roles", tmp_path, "--database-url", urls[GATEWAY]) == 1
    assert "only a superuser" in capsys.readouterr().err


def test_the_services_lose_the_superusers_password_only_once_they_have_roles(tmp_path):
    def known_to_services():
        return {path.read_text() for path in (tmp_path / "services").iterdir()}

    credentials.generate(tmp_path, [], [])
    password = (tmp_path / "database" / "password").read_text()
    assert password in known_to_services()
    credentials.generate(tmp_path, [], [], with_roles=True)
    assert password not in known_to_services()
    assert (tmp_path / "database" / "password").read_text() == password
