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
    url = f"{api.url.replace('http', 'ws', 1)}/api/v1/live?{query}"
    headers = bearer(key) if key else None
    return connect(url, additional_headers=headers, proxy=None, **options)


async def last_message(websocket):
    message = None
    try:
        while True:
            message = await websocket.recv()
    except ConnectionClosed:
        return json.loads(message)


async def api_routes(api):
    """Each operation's method, and its path with a made-up id."""
    document = (await api.http.get("/openapi.json", headers=NO_KEY)).json()
    routes = []
    for path, operations in document["paths"].items():
        if "/api/" in path:
            routes += [(method, re.sub(r"\{.*?\}", "x", path)) for method in operations]
    return routes


async def test_every_route_needs_a_key(api):
    for method, path in await api_routes(api):
        for headers in (NO_KEY, bearer("fabtir_wrong")):
            refusal = await api.http.request(method, path, headers=headers)
            assert refusal.status_code == 401, path
            assert refusal.headers["www-authenticate"] == "Bearer", path
    for path in ("/healthz", "/readyz", "/metrics"):
        assert (await api.http.get(path, headers=NO_KEY)).status_code == 200
    for key in (None, "fabtir_wrong"):
        async with subscribe(api, key=key) as websocket:
            if key is None:
                await websocket.send("hello")
            assert "key" in (await last_message(websocket))["detail"]
            assert websocket.close_code == 1008


async def test_scopes_are_checked(api):
    reader = bearer((await api.new_key("read"))["key"])
    operator = bearer((await api.new_key("operate"))["key"])

    for method, path in await api_routes(api):
        is_command = method != "get" and path.startswith("/api/v1/instruments")
        if is_command or path.startswith("/api/v1/keys"):
            assert (await api.http.request(method, path, headers=reader)).status_code == 403, path
    assert (await api.http.get("/api/v1/keys", headers=operator)).status_code == 403
    assert (await api.http.get("/api/v1/points", headers=reader)).status_code == 200


async def test_a_key_is_made_used_revoked_and_audited(api, bus, capsys):
    async def fabtir_keys(*words):
        arguments = ["keys", *words, "--url", api.url, "--key", ADMIN_KEY]
        status = await asyncio.to_thread(main, arguments)
        return status, capsys.readouterr()

    async def note(batch):
        entries.extend((entry.actor, entry.action, entry.target) for entry in batch)

    entries = []
    name = "Robert'); DROP TABLE keys;--"
    _, created = await fabtir_keys("create", name, "--scope", "operate")
    key = created.out.strip()
    caller = (await api.http.get("/api/v1/whoami", headers=bearer(key))).json()
    assert (caller["name"], caller["scope"]) == (name, "operate")
    _, listing = await fabtir_keys("list")
    assert caller["key_id"] in listing.out
    assert key not in listing.out

    async with subscribe(api, key=key) as websocket:
        assert json.loads(await websocket.recv())["type"] == "ready"
        await fabtir_keys("revoke", caller["key_id"])
        assert (await api.http.get("/api/v1/whoami", headers=bearer(key))).status_code == 401
        assert "revoked" in (await last_message(websocket))["detail"]
    status, refusal = await fabtir_keys("revoke", "nothing")
    assert status == 1
    assert "no key has the id" in refusal.err
    async with running(consume(bus, AuditEntry, "test", note)):
        await eventually(lambda: len(entries) == 2)
    assert sorted(entries) == [
        ("admin", action, caller["key_id"]) for action in ("key.create", "key.revoke")
    ]


async def test_anonymous_reads_are_for_loopback_alone(settings):
    async with start_gateway(settings, anonymous_reads=True) as api:

        async def status(path="points", **headers):
            return (await api.http.get(f"/api/v1/{path}", headers=NO_KEY | headers)).status_code

        assert await status() == 200
        assert await status("keys") == 401
        assert await status(host="fab.example") == 401
        assert await status(origin="https://fab.example") == 401
        async with subscribe(api, key=None) as websocket:
            assert json.loads(await websocket.recv())["type"] == "ready"

        # As if it were bound to every address.
        api.gateway.settings = api.gateway.settings.model_copy(update={"host": "0.0.0.0"})
        assert await status() == 401


async def test_refusals_are_problems_that_name_the_cause(api):
    await api.store(result(0), result(600 * 86400), result(-900 * 86400))
    century = "start=2000-01-01T00:00:00Z&end=2100-01-01T00:00:00Z"
    refusals = {
        "emissions?start=yesterday&end=2026-01-01T00:00:00Z": (422, "'yesterday' is not a date"),
        "readings?start=2025-01-01T00:00:00&end=2026-01-01T00:00:00Z": (422, "timezone"),
        "emissions?start=2026-01-01T00:00:00Z&end=2025-01-01T00:00:00Z": (422, "before start"),
        f"emissions?{RANGE}&group_by=colour": (422, "'gas', 'point'"),
        f"emissions?{RANGE}&group_by=hour,day": (422, "at most one"),
        f"emissions?{RANGE}&tools=etch": (422, "query.tools"),
        f"emissions?{RANGE}&tool=ecth": (404, "did you mean 'etch'?"),
        "readings?limit=1001": (422, "1000"),
        "readings?cursor=nonsense": (422, "cursor"),
        "readings.csv?start=2020-01-01T00:00:00Z&end=2026-01-01T00:00:00Z": (422, "366 days"),
        "nowhere": (404, "Not Found"),
        f"emissions?{century}&group_by=hour": (422, "20000 rows"),
    }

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
        assert response.status_code == 413
        assert "4 MiB" in response.json()["detail"]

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
    results = []
    for pair in range(125):
        for point in ("roof", "lab-out"):
            gases = {"CF4": -len(results)}
            results.append(result(10 * pair, point=point, gases=gases, source="=1+1"))
    await api.store(*results)

    for order, expected_s in (("asc", range(0, 1250, 10)), ("desc", range(1240, -1, -10))):
        page = await api.get("readings", limit=33, order=order)
        listed = page["items"]
        while page["next_cursor"]:
            page = await api.get("readings", limit=33, order=order, cursor=page["next_cursor"])
            listed += page["items"]
        assert len({reading["scan_id"] for reading in listed}) == len(listed) == 250
        starts = [reading["start"] for reading in listed[::2]]
        assert starts == [f"{at(second):%FT%TZ}" for second in expected_s]

    exported = await api.http.get(f"/api/v1/readings.csv?{RANGE}")
    lines = list(csv.DictReader(io.StringIO(exported.text)))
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
    assert purge["kind"] == "purge"
    assert (purge["start"], purge["end"]) == (f"{at(3600):%FT%TZ}", f"{at(3615):%FT%TZ}")


async def test_a_slow_subscriber_is_told_and_dropped_and_slows_nobody(api, monkeypatch):
    monkeypatch.setattr(live, "MAX_BACKLOG", 20)
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", api.http.base_url.port))
    bulky = {f"figure-{index:0190}": 1.0 for index in range(300)}

    async with subscribe(api, sock=narrow, max_queue=1) as slow, subscribe(api) as quick:
        for websocket in (quick, slow):
            await websocket.recv()  # ready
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
        assert (await post("ftir/background")).status_code == 409
        assert (await post("ftir/resume")).status_code == 503  # nobody answers it
        assert (await post("other/pause")).status_code == 404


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
                assert (await http.get("/healthz")).status_code == 200
                for path in ("/readyz", "/api/v1/points"):
                    assert (await http.get(path)).status_code == 503, path
                gateway.ready = True  # as when it is lost after the start
                for path in ("/readyz", "/api/v1/site"):
                    assert (await http.get(path, headers=bearer("k"))).status_code == 503, path
