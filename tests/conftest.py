import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import logging
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import asyncpg
import pytest
from hypothesis import settings as hypothesis_settings

import fabtir_gateway
from fabtir.bus import Bus, ensure_streams
from fabtir.runtime import database, workshop
from fabtir.runtime.settings import Settings
from fabtir_cli.embedded.nats import Nats
from fabtir_cli.embedded.postgres import Postgres

workshop._NICENESS = 0  # or a busy machine would starve long work
hypothesis_settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50
)
hypothesis_settings.load_profile("seeded")

collect_ignore = ["containers"]  # they need Docker, and run only by `make test-containers`

# `make test` leaves these to `make test-slow`. They start in this order, the longest first, so that
# no worker is left alone at the end.
SLOW = (
    "tests/console/test_browser.py",
    "tests/validation/test_rough.py",
    "tests/analysis/test_error_bars.py",
    "tests/deploy/test_demo.py",
    "tests/faults/",
    "tests/calibrator/test_month.py",
    "tests/calibrator/test_traits.py",
    "tests/stack/test_commands.py",
    "tests/docs/test_first_report.py",
    "tests/deploy/test_compose.py",
    "tests/stack/test_site_apply.py",
    "tests/gateway/test_schema.py",
    "tests/gateway/test_scan_to_reading.py",
    "tests/acquirer/test_simulator_readings.py",
    "tests/campaign/test_example.py",
    "tests/docs/test_site_examples.py",
    "tests/docs/test_offline_examples.py",
    "tests/compatibility/test_stored_data_folder.py",
    "tests/scada/test_servers.py",
    "tests/validation/",
    "tests/stack/test_mass_balance.py",
    "tests/calibrator/test_commands.py",
    "tests/reports/",
    "tests/client/test_calls.py",
    "tests/calibrator/test_faults.py",
    "tests/calibrator/test_keys.py",
    "tests/gateway/test_simulated.py",
    "tests/gateway/test_site_keys.py",
    "tests/gateway/test_corrections.py",
    "tests/papers/test_ready.py",
    "tests/deploy/test_views.py",
    "tests/gateway/test_periods.py",
    "tests/stack/test_outages.py",
    "tests/gateway/test_site_history.py",
    "tests/gateway/test_properties.py",
    "tests/gateway/test_evidence.py",
    "tests/gateway/test_reprocessing.py",
    "tests/gateway/test_doubts.py",
    "tests/gateway/test_outages.py",
    "tests/compatibility/test_stored_bundles.py",
    "tests/papers/test_identify.py",
    "tests/gateway/test_history_properties.py",
    "tests/gateway/test_health_alarms.py",
    "tests/calibrator/test_records.py",
    "tests/gateway/test_compact.py",
    "tests/gateway/test_requests.py",
    "tests/compatibility/test_stored_backup.py",
    "tests/gateway/test_dre_recipes.py",
    "tests/deploy/test_credentials.py",
    "tests/analysis/test_characterize.py",
    "tests/people/test_sign_in.py",
    "tests/docs/test_mks_gasmet.py",
    "tests/papers/test_design.py",
    "tests/bus/test_push_back.py",
    "tests/console/test_corrections.py",
    "tests/people/test_tls.py",
    "tests/people/test_browser.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def rank(item):
        ranks = (number for number, path in enumerate(SLOW) if item.nodeid.startswith(path))
        return next(ranks, len(SLOW))

    items.sort(key=rank)
    for item in items:
        if rank(item) < len(SLOW):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def warnings_logged():
    """`fabtir doctor` quietens the log for its whole process, which here goes on to other tests."""
    logging.getLogger("fabtir").setLevel(logging.NOTSET)


@pytest.fixture
def nats_server(tmp_path_factory):
    """A real, empty NATS server. `.child` can be stopped, killed and started again."""
    folder = tmp_path_factory.mktemp("nats")
    server = Nats(folder / "nats", folder / "nats.log")
    server.child.start()
    server.child.wait_until(server.ready)
    yield server
    server.child.kill()


@pytest.fixture(scope="session")
def postgres_url(tmp_path_factory):
    """A superuser's URL: FABTIR_TEST_DATABASE_URL, or else an embedded server's."""
    if url := os.environ.get("FABTIR_TEST_DATABASE_URL"):
        yield url
        return
    folder = tmp_path_factory.mktemp("postgres")
    server = Postgres(folder / "postgres", folder / "postgres.log")
    server.child.command = [*server.child.command, "--fsync=off"]
    server.child.start()
    server.child.wait_until(server.ready)
    yield server.url()
    server.child.stop()
    server.close()


@pytest.fixture
def database_template():
    return "template0"  # which lets nobody in, so that no session can be in the way of a copy


@pytest.fixture
async def database_url(postgres_url, database_template):
    """A database of this test's own. It is empty, unless the test's folder has another template."""
    name = f"test_{uuid.uuid4().hex}"
    admin = await asyncpg.connect(postgres_url)
    await admin.execute(f"CREATE DATABASE {name} TEMPLATE {database_template}")
    yield f"{postgres_url.rpartition('/')[0]}/{name}"
    await admin.execute(f"DROP DATABASE {name} WITH (FORCE)")
    await admin.close()


@pytest.fixture(scope="session")
def migrated_template(postgres_url):
    """The name of a database with the gateway's tables. A copy is quicker than migrating."""
    name = f"template_{uuid.uuid4().hex}"

    async def as_admin(*statements):
        admin = await asyncpg.connect(postgres_url)
        for statement in statements:
            await admin.execute(statement)
        await admin.close()

    async def make():
        await as_admin(f"CREATE DATABASE {name} TEMPLATE template0")
        url = f"{postgres_url.rpartition('/')[0]}/{name}"
        engine = database.create_engine(Settings(database_url=url))
        await database.migrate(
            engine, Path(fabtir_gateway.__file__).parent / "migrations", "gateway"
        )
        await engine.dispose()
        # A database that TimescaleDB's scheduler is in cannot be copied.
        await as_admin(
            f"ALTER DATABASE {name} ALLOW_CONNECTIONS false",
            f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'",
        )

    with ThreadPoolExecutor() as thread:  # so that the tests' own event loop is left alone
        thread.submit(asyncio.run, make()).result()
        yield name
        thread.submit(asyncio.run, as_admin(f"DROP DATABASE {name} WITH (FORCE)")).result()


@pytest.fixture
def nats_settings(nats_server, tmp_path):
    return Settings(
        site=tmp_path / "site.toml",
        data_dir=tmp_path / "data",
        nats_url=nats_server.url,
        nats_user=nats_server.user,
        nats_password=nats_server.password,
        scan_buffer_mb=256,
    )


@pytest.fixture
def settings(nats_settings, database_url):
    """Settings for both servers. Write the site file to `settings.site`."""
    return Settings(**nats_settings.model_dump() | {"database_url": database_url})


@pytest.fixture
async def bus(nats_settings):
    async with Bus(nats_settings, "test") as connected:
        await connected.wait_connected()
        await ensure_streams(connected)
        yield connected
