"""The compose file's own commands and environment, as plain processes.

Grafana and the database image are not run.
"""

import asyncio
import contextlib
import json
import shutil
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import asyncpg
import httpx
import pytest
import yaml

from fabtir_cli.embedded.postgres import Postgres
from tests.deploy.compose import SERVICES, Compose
from tests.deploy.reader import DEPLOY
from tests.stack.process import EVER, until


@pytest.fixture
def webhook():
    """Gives its URL, and the notifications that it has had."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}/", received
        server.shutdown()


def query(url, sql):
    async def ask():
        connection = await asyncpg.connect(url)
        try:
            return await connection.fetchval(sql)
        finally:
            await connection.close()

    return asyncio.run(ask())


@contextlib.contextmanager
def database(compose):
    """In place of the image: a server with the compose file's user, database and password."""
    given = SERVICES["timescaledb"]["environment"]
    assert (given["POSTGRES_USER"], given["POSTGRES_DB"]) == ("fabtir", "fabtir")
    with contextlib.closing(
        Postgres(compose.folder / "postgres", compose.folder / "postgres.log")
    ) as server:
        server.child.command = [*server.child.command, *SERVICES["timescaledb"]["command"][1:]]
        server.child.start()
        try:
            server.child.wait_until(server.ready)
            password = compose.secret(*given["POSTGRES_PASSWORD_FILE"].split("/")[2:])
            query(server.url(), f"ALTER ROLE fabtir PASSWORD '{password}'")
            compose.database_port = server.port
            yield
        finally:
            server.child.stop()


def grafana_url(compose):
    [source] = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/fabtir.yml").read_text())[
        "datasources"
    ]
    assert source["url"] == "timescaledb:5432"
    password = compose.secret(*source["secureJsonData"]["password"].rstrip("}").split("/")[2:])
    return f"postgresql://{source['user']}:{password}@127.0.0.1:{compose.database_port}/{source['jsonData']['database']}"


def test_it_runs_with_nothing_prepared_and_with_two_gateways_and_analyzers(tmp_path, webhook):
    url, notifications = webhook
    site = shutil.copytree(DEPLOY / "site", tmp_path / "site")
    with (site / "site.toml").open("a") as file:
        file.write(f'[[alarms.webhook]]\nid = "pager"\nurl = "{url}"\nsecret = "shared"\n')
        file.write(
            '[[alarms.concentration]]\ngas = "H2O"\npoints = ["roof"]\nabove_ppm = 1\ndelay_s = 0\n'
        )
    with contextlib.ExitStack() as stack:
        compose = Compose(tmp_path, FABTIR_SITE_DIR=site, FABTIR_SCAN_BUFFER_MB=64)
        stack.enter_context(compose).start_nats()
        stack.enter_context(database(compose))
        roles = compose.run("roles")
        assert roles.returncode == 0, roles.stderr
        stack.callback(compose.__exit__)  # the services stop before their database
        names = ("gateway", "gateway", "analyzer", "analyzer", "calibrator", "acquirer")
        containers = [compose.start(name) for name in names]
        for container in containers:
            container.wait_healthy()
        headers = {"Authorization": f"Bearer {compose.secret('services', 'admin_key')}"}
        http = stack.enter_context(httpx.Client(headers=headers, timeout=60, trust_env=False))

        def metrics(container):
            return http.get(f"{container.url}/metrics").text

        def points_read(gateway):
            answer = http.get(
                f"{gateway.url}/api/v1/emissions", params=EVER | {"group_by": "point"}
            )
            return len(answer.raise_for_status().json()["rows"])

        until(lambda: all(points_read(gateway) == 4 for gateway in containers[:2]))
        assert httpx.get(f"{containers[0].url}/api/v1/points", trust_env=False).status_code == 401
        until(
            lambda: all(
                'consumer="analyzer",outcome="done"' in metrics(analyzer)
                for analyzer in containers[2:4]
            )
        )
        assert all("fabtir_" in metrics(container) for container in containers)
        assert query(grafana_url(compose), "SELECT count(*) FROM views.minutes") > 0

        until(lambda: any(told["alarm"]["kind"] == "concentration" for told in notifications))
        doctor = compose.run(
            "gateway", "fabtir", "doctor", "--format=json", port=containers[0].port
        )
        well = {
            finding["subject"] for finding in json.loads(doctor.stdout) if finding["level"] == "ok"
        }
        assert well >= {
            "site file",
            "database",
            "NATS",
            "analyzer",
            "calibrator",
            "gateway",
            "API",
        }, doctor.stdout
        backup = compose.run("gateway", "fabtir", "backup", "-")
        assert backup.stdout.startswith(b"PK"), backup.stderr
        refused = compose.run("gateway", "fabtir", "restore", "-", input=backup.stdout)
        assert b"never overwrites" in refused.stderr

    assert [told["alarm"]["kind"] for told in notifications].count("concentration") == 1
    assert set(
        Counter((told["alarm"]["id"], told["event"]) for told in notifications).values()
    ) == {1}
    for container in containers:
        assert container.child.process.returncode == 0
        entries = [json.loads(line) for line in container.child.log_path.read_text().splitlines()]
        assert {entry["service"] for entry in entries} == {container.name}
