"""`fabtir status`: instruments, latest readings, active alarms and today's total."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from pydantic_core import to_json

from fabtir.api import Alarm, Emissions, InstrumentInfo, PointInfo, Reading, SiteInfo, SiteStanding
from fabtir.client import Client
from fabtir.messages.instrument import Heartbeat
from fabtir.text.zones import Zone
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.site import loose_ends, standing_of
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import headline, local, rounded

_GASES_SHOWN = 4  # for each point; more would tell more, and widen its line
_TROUBLE_STATUS = 3  # 1 is a command that failed, and 2 is argparse's for a mistyped one
_LIVE_FILES = 5  # these two are what may be unread of an instrument that is up to date
_LIVE_BYTES = 10**6
_AGE_UNITS_S = {"d": 86400, "h": 3600, "min": 60}


@dataclass(frozen=True)
class _Status:
    """All that the command shows. The fields are those of `--format json`."""

    site: SiteInfo
    instruments: list[InstrumentInfo]
    points: list[PointInfo]
    alarms: list[Alarm]
    today: Emissions
    standing: SiteStanding | None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help=f"exit with status {_TROUBLE_STATUS} if an alarm is active, "
        "or an instrument is offline, faulty or not valid",
    )
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with connect(args) as client:
        status = _ask(client)
    if args.format == "json":
        print(to_json(status).decode())
    else:
        _print_status(status, client.url)
    if args.check and (status.alarms or any(map(_is_troubled, status.instruments))):
        return _TROUBLE_STATUS
    return 0


def _ask(client: Client) -> _Status:
    instruments = client.instruments()
    points = [point for point in client.points() if point.active]
    alarms = list(client.alarms(active=True))
    site = client.site()
    day = site.now.astimezone(site.zone).date()
    today = client.emissions(day, site.now)
    return _Status(site, instruments, points, alarms, today, standing_of(client))


def _is_troubled(instrument: InstrumentInfo) -> bool:
    return _state(instrument) in ("OFFLINE", "fault") or instrument.validity != "valid"


def _state(instrument: InstrumentInfo) -> str:
    if instrument.online and instrument.heartbeat:
        return instrument.heartbeat.state
    return "OFFLINE"


def _print_status(status: _Status, url: str) -> None:
    site = status.site
    zone = site.zone
    print_line(
        f"{site.name} at {url}, fabtir {site.version}, {local(site.now, zone)} ({site.timezone})"
    )
    print(_describe_today(status.today), end="\n\n")
    for subject, text, fix in loose_ends(status.standing):
        print_line(f"NOT IN FORCE: {subject} {text}{f'; {fix}' if fix else ''}.")
    _print_alarms(status.alarms, zone)
    print()
    print_table(
        ("instrument", "state", "heard", "validity", "spooled", "remarks"),
        (_instrument_row(instrument, site.now) for instrument in status.instruments),
    )
    print()
    print_table(
        ("point", "read", "validity", "most abundant, ppm"),
        (_point_row(point, site.now) for point in status.points),
    )


def _describe_today(today: Emissions) -> str:
    total = today.total
    if not today.rows or total.co2e_kg is None:
        return "Today: no readings of a greenhouse gas yet."
    if not total.measured_s and not total.estimated_kg:
        return "Today: nothing has been measured. That is not a measurement of zero."
    marks = f" ({', '.join(total.marks)})" if total.marks else ""
    return (
        f"Today: {headline(total)}, after abatement\n"
        f"GWPs {today.gwp_set}; coverage {total.coverage:.1%}{marks}; ± is two standard deviations"
    )


def _print_alarms(alarms: Sequence[Alarm], zone: Zone) -> None:
    if not alarms:
        print("No alarm is active.")
        return
    rows = []
    for alarm in alarms:
        severity = alarm.severity.upper()
        since = local(alarm.since, zone)
        rows.append((str(alarm.id), severity, since, alarm.acknowledged_by, alarm.message))
    print_table(("alarm", "severity", "since", "acknowledged by", "message"), rows)


def _instrument_row(instrument: InstrumentInfo, now: datetime) -> tuple[object, ...]:
    heartbeat = instrument.heartbeat
    remarks = []
    if instrument.simulated:
        remarks.append("simulated")
    if instrument.validity_reason:
        remarks.append(instrument.validity_reason)
    if heartbeat and heartbeat.last_error:
        remarks.append(heartbeat.last_error)
    if heartbeat and _is_behind(heartbeat):
        files = "1 file" if heartbeat.unread_files == 1 else f"{heartbeat.unread_files:,} files"
        left = f"{rounded(heartbeat.unread_bytes / 1e6, 3):g} MB in {files}"
        remarks.append(f"catching up: {heartbeat.scans_acquired:,} read, {left} to go")
    if heartbeat and heartbeat.clock_problem:
        remarks.append(heartbeat.clock_problem)
    return (
        instrument.id,
        _state(instrument),
        _age(instrument.heard_at, now),
        instrument.validity,
        heartbeat.spool_depth if heartbeat else None,
        "; ".join(remarks),
    )


def _is_behind(heartbeat: Heartbeat) -> bool:
    """Whether more is unread than the few files or lines that are being written."""
    return heartbeat.unread_files > _LIVE_FILES or heartbeat.unread_bytes > _LIVE_BYTES


def _point_row(point: PointInfo, now: datetime) -> tuple[object, ...]:
    reading = point.latest
    if reading is None:
        return point.id, "never", None, None
    return point.id, _age(reading.end, now), reading.validity, _most_abundant(reading)


def _most_abundant(reading: Reading) -> str:
    detected = [
        (value.ppm, gas)
        for gas, value in reading.gases.items()
        if value.ppm >= (value.detection_limit_ppm or 0)
    ]
    detected.sort(reverse=True)
    shown = [f"{gas} {rounded(ppm, 3):g}" for ppm, gas in detected[:_GASES_SHOWN]]
    return ", ".join(shown) or "nothing detected"


def _age(time: datetime | None, now: datetime) -> str:
    """How long ago, in the largest unit of which there are two or more."""
    if time is None:
        return "never"
    age_s = max((now - time).total_seconds(), 0)
    for unit, unit_s in _AGE_UNITS_S.items():
        if age_s >= 2 * unit_s:
            return f"{age_s / unit_s:.0f} {unit} ago"
    return f"{age_s:.0f} s ago"
