"""Keys, limits, errors, paging, charts and the WebSocket, as a client meets them."""

import asyncio
import csv
import io
import json
import re
import socket

import httpx
import pytest
from sqlalchemy import text
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from fabtir.bus import consume, serve
from fabtir.errors import ConflictError
from fabtir.messages.events import AuditEntry
from fabtir.messages.instrument import Accepted, Heartbeat, Pause, TakeBackground
from fabtir.runtime.settings import Settings
from fabtir_cli.main import main
from fabtir_gateway import live, service
from fabtir_gateway.limits import RateLimiter
from fabtir_gateway.routes import readings
from tests.gateway.support import ADMIN_KEY, KG_PER_PPM_S, SITE, at, result, start_gateway
from tests.support import eventually, running

RANGE = "start=2025-01-01T00:00:00Z&end=2026-01-01T00:00:00Z"
NO_KEY = {"Authorization": ""}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def subscribe(api, query="", key=ADMIN_KEY, **options):
    return connect(
        f"ws{api.url[4:]}/api/v1/live?{query}",
        additional_headers=key and bearer(key),
        proxy=None,
        **options,
    )


async def last_message(websocket):
    message = None
    try:
        while True:
            message = await websocket.recv()
    except ConnectionClosed:
        return json.loads(message)


async def test_every_route_needs_a_key_and_scopes_are_checked(api):
    paths = (await api.http.get("/openapi.json", headers=NO_KEY)).json()["paths"]
    routes = [
        (method, re.sub(r"\{.*?\}", "x", path))
        for path in paths
        if "/api/" in path
        for method in paths[path]
    ]
    reader, operator = [bearer((await api.new_key(scope))["key"]) for scope in ("read", "operate")]

    for method, path in routes:
        for headers in (NO_KEY, bearer("fabtir_wrong")):
            refusal = await api.http.request(method, path, headers=headers)
            assert (refusal.status_code, refusal.headers["www-authenticate"]) == (401, "Bearer"), (
                path
            )
        if path.startswith("/api/v1/keys") or (
            method != "get" and path.startswith("/api/v1/instruments")
        ):
            assert (await api.http.request(method, path, headers=reader)).status_code == 403, path
    assert (await api.http.get("/api/v1/keys", headers=operator)).status_code == 403
    assert (await api.http.get("/api/v1/points", headers=reader)).status_code == 200
    for path in ("/healthz", "/readyz", "/metrics"):
        assert (await api.http.get(path, headers=NO_KEY)).status_code == 200
    for key in (None, "fabtir_wrong"):
        async with subscribe(api, key=key) as websocket:
            if key is None:
                await websocket.send("hello")
            assert "key" in (await last_message(websocket))["detail"]
            assert websocket.close_code == 1008


async def test_a_key_is_made_used_revoked_and_audited(api, bus, capsys):
    async def fabtir(*words):
        status = await asyncio.to_thread(
            main, ["keys", *words, "--url", api.url, "--key", ADMIN_KEY]
        )
        return status, capsys.readouterr()

    async def note(batch):
        entries.extend((entry.actor, entry.action, entry.target) for entry in batch)

    entries = []
    key = (await fabtir("create", "Robert'); DROP TABLE keys;--", "--scope", "operate"))[
        1
    ].out.strip()
    caller = (await api.http.get("/api/v1/whoami", headers=bearer(key))).json()
    assert (caller["name"], caller["scope"]) == ("Robert'); DROP TABLE keys;--", "operate")
    listing = (await fabtir("list"))[1].out
    assert caller["key_id"] in listing and key not in listing

    async with subscribe(api, key=key) as websocket:
        assert json.loads(await websocket.recv())["type"] == "ready"
        await fabtir("revoke", caller["key_id"])
        assert (await api.http.get("/api/v1/whoami", headers=bearer(key))).status_code == 401
        assert "revoked" in (await last_message(websocket))["detail"]
    status, output = await fabtir("revoke", "nothing")
    assert status == 1 and "no key has the id" in output.err
    async with running(consume(bus, AuditEntry, "test", note)):
        await eventually(lambda: len(entries) == 2)
    assert sorted(entries) == [
        ("admin", action, caller["key_id"]) for action in ("key.create", "key.revoke")
    ]


async def test_anonymous_reads_are_for_loopback_alone(settings):
    async with start_gateway(settings, anonymous_reads=True) as api:

        async def status(path="points", **headers):
            return (await api.http.get(f"/api/v1/{path}", headers=NO_KEY | headers)).status_code

        assert [await status(), await status("keys")] == [200, 401]
        assert [await status(host="fab.example"), await status(origin="https://fab.example")] == [
            401,
            401,
        ]
        async with subscribe(api, key=None) as websocket:
            assert json.loads(await websocket.recv())["type"] == "ready"

        api.gateway.settings = api.gateway.settings.model_copy(
            update={"host": "0.0.0.0"}
        )  # as if bound to all
        assert await status() == 401


async def test_refusals_are_problems_that_name_the_cause(api):
    await api.store(result(0), result(600 * 86400))
    refusals = {
        "emissions?start=yesterday&end=2026-01-01T00:00:00Z": (422, "query.start = 'yesterday'"),
        "emissions?start=2025-01-01T00:00:00&end=2026-01-01T00:00:00Z": (422, "timezone"),
        "emissions?start=2026-01-01T00:00:00Z&end=2025-01-01T00:00:00Z": (422, "before start"),
        f"emissions?{RANGE}&group_by=colour": (422, "'gas', 'point'"),
        f"emissions?{RANGE}&group_by=hour,day": (422, "at most one"),
        f"emissions?{RANGE}&tools=etch": (422, "query.tools"),
        f"emissions?{RANGE}&tool=ecth": (404, "did you mean 'etch'?"),
        "readings?limit=1001": (422, "1000"),
        "readings?cursor=nonsense": (422, "cursor"),
        "readings.csv?start=2020-01-01T00:00:00Z&end=2026-01-01T00:00:00Z": (422, "366 days"),
        "nowhere": (404, "Not Found"),
    }
    await api.store(result(-900 * 86400))
    refusals["emissions?start=2000-01-01T00:00:00Z&end=2100-01-01T00:00:00Z&group_by=hour"] = (
        422,
        "20000 rows",
    )

    for path, (status, cause) in refusals.items():
        response = await api.http.get(f"/api/v1/{path}")
        assert response.headers["content-type"] == "application/problem+json"
        assert (response.status_code, response.json()["status"]) == (status, status), path
        assert cause in response.json()["detail"], path
    unescaped = await api.http.get(
        "/api/v1/emissions?start=2025-03-01T08:00:00+08:00&end=2025-03-01T08:00:05+08:00"
    )
    assert unescaped.json()["total"]["measured_s"] == 5


async def test_limits_on_size_time_and_rate(api, monkeypatch):
    async def unstated_length():
        for _ in range(5):
            yield b" " * 2**20

    for body in (b" " * 5 * 2**20, unstated_length()):
        response = await api.http.post(
            "/api/v1/keys", content=body, headers={"Content-Type": "application/json"}
        )
        assert (response.status_code, "4 MiB" in response.json()["detail"]) == (413, True)

    monkeypatch.setattr(readings, "_MAX_SEARCH_S", 0.05)
    async with api.gateway.engine.begin() as connection:
        await connection.execute(text("LOCK gateway.readings"))
        assert "too long" in (await api.http.get("/api/v1/readings")).json()["detail"]

    other = bearer((await api.new_key("read"))["key"])
    api.gateway.rate_limiter = RateLimiter(per_s=0.01, burst=3)
    responses = [await api.http.get("/api/v1/site") for _ in range(4)]
    assert [response.status_code for response in responses] == [200, 200, 200, 429]
    assert int(responses[3].headers["retry-after"]) > 0
    assert (await api.http.get("/api/v1/site", headers=other)).status_code == 200


async def test_pages_and_csv_hold_each_reading_once(api):
    await api.store(
        *(
            result(
                10 * (i // 2), point=("roof", "lab-out")[i % 2], gases={"CF4": -i}, source="=1+1"
            )
            for i in range(250)
        )
    )

    for order, expected in (("asc", range(0, 1250, 10)), ("desc", range(1240, -1, -10))):
        seen, paging = [], {}
        while paging.get("cursor", True):
            page = await api.get("readings", limit=33, order=order, **paging)
            seen += page["items"]
            paging = {"cursor": page["next_cursor"]}
        assert len({reading["scan_id"] for reading in seen}) == len(seen) == 250
        assert [reading["start"] for reading in seen[::2]] == [f"{at(s):%FT%TZ}" for s in expected]

    lines = list(
        csv.DictReader(io.StringIO((await api.http.get(f"/api/v1/readings.csv?{RANGE}")).text))
    )
    assert sorted(float(line["ppm"]) for line in lines) == list(range(-249, 1))
    assert {line["source"] for line in lines} == {"'=1+1"}
    latest = {point["id"]: point["latest"] for point in (await api.get("points"))["items"]}
    assert (latest["roof"]["gases"]["CF4"]["ppm"], latest["cvd-out"]) == (-248, None)


async def test_series_keep_a_one_second_peak_at_every_zoom(api):
    await api.store(result(0, 1800), result(1800, 1, {"CF4": 5000}), result(1801, 1799))
    await api.store(*(result(3600 + 5 * i, 5, purpose="purge") for i in range(3)))

    for half_s in (1800, 43200, 86400 * 10, 86400 * 900):
        series = await api.get(
            "series", point="roof", start=at(1800 - half_s), end=at(1800 + half_s), max_steps=200
        )
        cf4 = series["gases"]["CF4"]
        assert (max(cf4["max_ppm"]), min(cf4["min_ppm"])) == (5000, 100)
        assert len(cf4["time"]) <= 200
    assert cf4["mean_ppm"] == pytest.approx([100 + 4900 / 3600])
    assert cf4["kg_per_h"] == pytest.approx([(360_000 + 4900) * KG_PER_PPM_S])
    (purge,) = (await api.get("series", point="roof", start=at(0), end=at(4000)))["periods"]
    assert (purge["kind"], purge["start"], purge["end"]) == (
        "purge",
        f"{at(3600):%FT%TZ}",
        f"{at(3615):%FT%TZ}",
    )


async def test_a_slow_subscriber_is_told_and_dropped_and_slows_nobody(api, monkeypatch):
    monkeypatch.setattr(live, "MAX_BACKLOG", 20)
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", api.http.base_url.port))
    bulky = {f"figure-{index:0190}": 1.0 for index in range(300)}

    async with subscribe(api, sock=narrow, max_queue=1) as slow, subscribe(api) as quick:
        await quick.recv(), await slow.recv()
        for index in range(1000):
            await api.gateway.bus.broadcast(result(index, 1, {"CF4": index}, diagnostics=bulky))
            assert json.loads(await quick.recv())["reading"]["gases"]["CF4"]["ppm"] == index
            if len(api.gateway.hub.subscriptions) == 1:
                break

        assert len(api.gateway.hub.subscriptions) == 1
        assert "too slow" in (await last_message(slow))["detail"]
        assert slow.close_code == 1013


async def test_heartbeats_are_kept_and_commands_forwarded(api, bus):
    async def pause(command):
        return Accepted(state="paused", detail=command.instrument)

    async def refuse(_):
        raise ConflictError("it has no valves")

    async def online():
        await bus.broadcast(Heartbeat(instrument="ftir", at=at(0), boot_id="b1", state="sampling"))
        return (await api.get("instruments/ftir"))["online"]

    async def post(path):
        return await api.http.post(f"/api/v1/instruments/{path}")

    assert (await api.get("instruments"))["items"][0]["heartbeat"] is None
    async with running(serve(bus, Pause, pause), serve(bus, TakeBackground, refuse)):
        await eventually(online)
        assert (await api.get("instruments/ftir"))["heartbeat"]["state"] == "sampling"
        assert (await post("ftir/pause")).json()["state"] == "paused"
        statuses = [
            (await post(path)).status_code
            for path in ("ftir/background", "ftir/resume", "other/pause")
        ]
    assert statuses == [409, 503, 404]


async def test_with_its_database_away_it_is_alive_but_not_ready(nats_settings):
    nats_settings.site.write_text(SITE)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        away = {
            "database_url": f"postgresql://x:y@127.0.0.1:{closed.getsockname()[1]}/z",
            "port": 0,
        }
        settings = Settings(**nats_settings.model_dump() | away)
        with service.listen(settings) as listener:
            http = httpx.AsyncClient(
                base_url=f"http://127.0.0.1:{listener.getsockname()[1]}",
                trust_env=False,
                timeout=60,
            )
            async with (
                service.open_gateway(settings) as gateway,
                running(service.serve(gateway, listener)),
                http,
            ):
                statuses = [
                    (await http.get(path)).status_code
                    for path in ("/healthz", "/readyz", "/api/v1/points")
                ]
                gateway.ready = True  # as when it is lost after the start
                statuses += [
                    (await http.get(path, headers=bearer("k"))).status_code
                    for path in ("/readyz", "/api/v1/site")
                ]

    assert statuses == [200, 503, 503, 503, 503]
