"""Each release's backup restores whole, and the services then answer as that release did."""

import io
import json
import zipfile
from collections import Counter

import asyncpg
import pytest

from tests.compatibility.stored.answers import assert_same_answers
from tests.compatibility.stored.processes import Api, free_port, run, service
from tests.compatibility.stored.sets import every_set

pytestmark = every_set

ADMIN_KEY = "fabtir_" + "0" * 48
# How values are written in a backup.
TEXT_SETTINGS = {
    "timezone": "UTC",
    "datestyle": "ISO",
    "intervalstyle": "postgres",
    "extra_float_digits": "3",
}


@pytest.fixture
def site(stored, database_url, tmp_path):
    """Restore the backup, and give the folder of its site files."""
    folder = tmp_path / "site"
    run("restore", stored / "backup.zip", "--database-url", database_url, "--site-dir", folder)
    return folder


@pytest.fixture
def backup(stored):
    """Give the backup's members, read without the product's help."""
    with zipfile.ZipFile(stored / "backup.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


async def rows_now(connection, table):
    """Give a table's rows as a backup has them, in the columns that it had then."""
    columns = ", ".join(f'"{column}"' for column in table["columns"])
    query = f'SELECT {columns} FROM "{table["schema_name"]}"."{table["name"]}"'
    text = io.BytesIO()
    await connection.copy_from_query(query, output=text)
    return Counter(text.getvalue().splitlines())


async def test_every_row_and_file_comes_back(site, backup, database_url):
    manifest = json.loads(backup["manifest.json"])
    connection = await asyncpg.connect(database_url, server_settings=TEXT_SETTINGS)
    try:
        for table in manifest["tables"]:
            name = f"{table['schema_name']}.{table['name']}"
            saved = Counter(backup[f"tables/{name}.tsv"].splitlines())
            found = await rows_now(connection, table)
            lost = [row[:200] for row in saved - found]
            assert not lost, f"{name} lost or changed {len(lost)} rows"
            assert found.total() == table["rows"], f"{name} gained rows"
        for sequence, last in manifest["sequences"].items():
            following = await connection.fetchval(f"SELECT nextval('{sequence}')")
            assert following > last, f"{sequence} would give a number again"
    finally:
        await connection.close()

    saved_files = {name: data for name, data in backup.items() if name.startswith("site/")}
    assert {f"site/{path.name}": path.read_bytes() for path in site.iterdir()} == saved_files


def test_the_services_give_the_same_answers(stored, site, database_url, nats_server):
    port = free_port()
    settings = {
        "database_url": database_url,
        "nats_url": nats_server.url,
        "nats_user": nats_server.user,
        "nats_password": nats_server.password,
    }
    with (
        service("calibrator", site, **settings),
        service("gateway", site, **settings, port=port, admin_key=ADMIN_KEY),
        Api(f"http://127.0.0.1:{port}", ADMIN_KEY) as api,
    ):
        api.wait_for("methods")
        assert_same_answers(api, stored)
