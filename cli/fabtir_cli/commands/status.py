"""`fabtir status`: instruments, latest readings, active alarms and today's total."""

import argparse
from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from pydantic_core import to_json

from fabtir.api.alarms import Alarm
from fabtir.api.emissions import Emissions
from fabtir.api.instruments import InstrumentInfo
from fabtir.api.site import PointInfo
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.terminal import print_table, say
from fabtir_cli.output.totals import interval, local, rounded

_GASES_SHOWN = 4


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=("table", "json"), default="table")
    parser.add_argument(
        "--check",
        action="store_true",
        help="exit with status 3 if an alarm is active, or an instrument is offline, faulty or not valid",
    )
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with connect(args) as client:
        instruments, points = (
            client.instruments(),
            [point for point in client.points() if point.active],
        )
        alarms, site = list(client.alarms(active=True)), client.site()
        zone = ZoneInfo(site.timezone)
        today = client.emissions(site.now.astimezone(zone).date(), site.now)
    if args.format == "json":
        state = {
            "site": site,
            "instruments": instruments,
            "points": points,
            "alarms": alarms,
            "today": today,
        }
        print(to_json(state).decode())
    else:
        say(
            f"{site.name} at {client.url}, fabtir {site.version}, {local(site.now, zone)} ({site.timezone})"
        )
        print(_today(today), end="\n\n")
        _print_alarms(alarms, zone)
        print()
        _print_instruments(instruments, site.now)
        print()
        print_table(
            ("point", "read", "validity", "most abundant, ppm"),
            (_latest(point, site.now) for point in points),
        )
    troubled = any(
        _state(each) in ("OFFLINE", "fault") or each.validity != "valid" for each in instruments
    )
    return 3 if args.check and (alarms or troubled) else 0


def _today(today: Emissions) -> str:
    total = today.total
    if not today.rows or total.co2e_kg is None:
        return "Today: no readings of a greenhouse gas yet."
    marks = f" ({', '.join(total.marks)})" if total.marks else ""
    co2e = f"{rounded(total.co2e_kg / 1000):g} ± {interval(total.sigma_co2e_kg, 1e-3):g} t CO2e ({today.gwp_set})"
    return f"Today: {co2e}, coverage {total.coverage:.1%}{marks}; ± is two standard deviations"


def _print_alarms(alarms: Sequence[Alarm], zone: ZoneInfo) -> None:
    if alarms:
        rows = (
            (str(a.id), a.severity.upper(), local(a.since, zone), a.acknowledged_by, a.message)
            for a in alarms
        )
        print_table(("alarm", "severity", "since", "acknowledged by", "message"), rows)
    else:
        print("No alarm is active.")


def _state(instrument: InstrumentInfo) -> str:
    return instrument.heartbeat.state if instrument.online and instrument.heartbeat else "OFFLINE"


def _print_instruments(instruments: Sequence[InstrumentInfo], now: datetime) -> None:
    rows = []
    for each in instruments:
        beat = each.heartbeat
        remarks = filter(
            None,
            ("simulated" * each.simulated, each.validity_reason, beat.last_error if beat else None),
        )
        spooled = beat.spool_depth if beat else None
        rows.append(
            (
                each.id,
                _state(each),
                _age(each.heard_at, now),
                each.validity,
                spooled,
                "; ".join(remarks),
            )
        )
    print_table(("instrument", "state", "heard", "validity", "spooled", "remarks"), rows)


def _latest(point: PointInfo, now: datetime) -> tuple[str | None, ...]:
    if point.latest is None:
        return point.id, "never", None, None
    detected = [
        (v.ppm, gas)
        for gas, v in point.latest.gases.items()
        if v.ppm >= (v.detection_limit_ppm or 0)
    ]
    shown = [
        f"{gas} {rounded(ppm, 3):g}" for ppm, gas in sorted(detected, reverse=True)[:_GASES_SHOWN]
    ]
    return (
        point.id,
        _age(point.latest.end, now),
        point.latest.validity,
        ", ".join(shown) or "nothing detected",
    )


def _age(time: datetime | None, now: datetime) -> str:
    if time is None:
        return "never"
    seconds = max((now - time).total_seconds(), 0)
    unit, size = next(
        ((u, s) for u, s in (("d", 86400), ("h", 3600), ("min", 60)) if seconds >= 2 * s), ("s", 1)
    )
    return f"{seconds / size:.0f} {unit} ago"
