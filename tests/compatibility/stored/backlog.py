"""Leaves data waiting in a stopped site's NATS and spools, and follows it out at a restart."""

import contextlib
import re
from pathlib import Path

import httpx

from tests.compatibility.stored import messages, streams, vendor
from tests.compatibility.stored.processes import DATA_DIR, Api, free_port, refusing_port, service
from tests.compatibility.stored.vendor import WAITING, minute
from tests.stack.process import until

_INSTRUMENTS = ("folder", "table")
_NATS_MINUTES = (0, 1)
_SPOOL_MINUTES = (2, 3)
_NEXT_MINUTE = 4
READINGS = len(_INSTRUMENTS) * len(_NATS_MINUTES + _SPOOL_MINUTES)


def leave_in_nats(site: Path, scans: list[bytes]) -> list[streams.Stored]:
    """Acquire while no service takes messages. Gives all that the streams then hold."""
    _add(site, scans, _NATS_MINUTES)
    with streams.serve(site / DATA_DIR / "nats") as server:
        _acquire(site, len(_NATS_MINUTES), server.settings, spooled=False)
        server.lift_age_limits()
        return server.messages()


def leave_in_spools(site: Path, scans: list[bytes]) -> None:
    """Acquire while NATS is away. One file is damaged, so that a dead letter waits too."""
    vendor.add_file(site, "may-cut-short.jdx", scans[0][:700], minute(WAITING, 1))
    _add(site, scans, _SPOOL_MINUTES)
    with refusing_port() as port:
        settings = {"nats_url": f"nats://127.0.0.1:{port}"}
        _acquire(site, len(_SPOOL_MINUTES), settings, spooled=True)
    (site / "next.jdx").write_bytes(scans[_NEXT_MINUTE])  # for `sent_after_restart`


def sent_after_restart(site: Path) -> dict[str, list[dict]]:
    """Add a file and a row, start an acquirer, and describe all that each instrument sends."""
    at = minute(WAITING, _NEXT_MINUTE)
    vendor.add_file(site, "may-next.jdx", (site / "next.jdx").read_bytes(), at)
    vendor.add_row(site, at)

    def sent() -> dict[str, list[dict]]:
        found = {instrument: [] for instrument in _INSTRUMENTS}
        for message in server.messages():
            if messages.kind_of(message.subject):
                described = messages.describe(message.subject, message.data)
                found[described["fields"]["instrument"]].append(described)
        return found

    def has_newest(described: list[dict]) -> bool:
        ends = [message["fields"].get("end") for message in described]
        return f"{at:%Y-%m-%dT%H:%M:%SZ}" in ends

    with streams.serve(site / "empty" / "nats") as server:
        server.catch("fabtir.scan.>", "fabtir.result.>", "fabtir.dead.>", "fabtir.blob.>")
        with service("acquirer", site, instruments=",".join(_INSTRUMENTS), **server.settings):
            # Each instrument sends in order, so whatever it repeats comes before its newest.
            until(lambda: all(map(has_newest, sent().values())))
        return sent()


def arrived(api: Api, readings: int, dead_letters: int) -> dict:
    """Wait for this much of the data that waited, and describe all of it that has been stored."""
    may = {"start": minute(WAITING, -60).isoformat(), "end": minute(WAITING, 60).isoformat()}
    until(lambda: len(api.items("readings", **may)) >= readings)
    until(lambda: len(api.items("dead-letters")) >= dead_letters)
    for instrument in _INSTRUMENTS:
        api.wait_for_state(instrument, "sampling")
    found = api.items("readings", **may, revisions="all")
    totals = api.get("emissions", **may, group_by="point,gas", gas="CF4")["rows"]
    return {
        "readings": [_essentials(reading) for reading in found],
        "measured_s": {row["point"]: row["measured_s"] for row in totals},
        "dead_letters": sorted(letter["id"] for letter in api.items("dead-letters")),
    }


def _essentials(reading: dict) -> dict:
    fields = ("instrument", "scan_id", "start", "end", "revision", "method_version", "flags")
    ppm = {gas: value["ppm"] for gas, value in reading["gases"].items()}
    return {field: reading[field] for field in fields} | {"ppm": ppm}


def _add(site: Path, scans: list[bytes], minutes: tuple[int, ...]) -> None:
    for number in minutes:
        vendor.add_file(site, f"may-{number}.jdx", scans[number], minute(WAITING, number))
        vendor.add_row(site, minute(WAITING, number))


def _acquire(site: Path, count: int, nats_settings: dict, *, spooled: bool) -> None:
    """Run an acquirer until each instrument has taken `count` samples, and sent or spooled them."""
    port = free_port()

    def done(instrument: str) -> bool:
        label = f'instrument="{instrument}"'
        taken = _metric(port, f'fabtir_scans_acquired_total{{{label},purpose="sample"}}')
        depth = _metric(port, f"fabtir_spool_depth{{{label}}}")
        # The folder's spool also takes the background, and the dead letter.
        expected_depth = count + (2 if instrument == "folder" else 0)
        return taken == count and depth == (expected_depth if spooled else 0)

    with service("acquirer", site, port=port, instruments=",".join(_INSTRUMENTS), **nats_settings):
        until(lambda: all(map(done, _INSTRUMENTS)))


def _metric(port: int, name: str) -> float | None:
    with contextlib.suppress(httpx.TransportError):
        text = httpx.get(f"http://127.0.0.1:{port}/metrics").text
        if found := re.search(rf"^{re.escape(name)} (\S+)$", text, re.MULTILINE):
            return float(found[1])
    return None
