"""What the gateway knows of the instruments, the methods, the alarms and the losses."""

import contextlib
from collections.abc import Iterator
from datetime import UTC, datetime

from fabtir.api.alarms import Pipeline
from fabtir.api.instruments import InstrumentInfo
from fabtir.client import Client
from fabtir.errors import FabtirError, NotFoundError
from fabtir_cli.doctor import Diagnosis, archive
from fabtir_cli.output.site import loose_ends, standing_of

_MAX_CLOCK_ERROR_S = 5.0  # well above the delay of a heartbeat on its way
_EPOCH = datetime(1990, 1, 1, tzinfo=UTC)  # before any reading


def examine(client: Client, free_gb: float | None = None) -> Iterator[Diagnosis]:
    """Check all that the API shows. If the gateway fails to answer, that is the last finding."""
    try:
        site = client.site()
        instruments = client.instruments()
        yield Diagnosis("ok", "API", f"{client.url} serves {site.name}, with fabtir {site.version}")
        for instrument in instruments:
            troubles = list(_instrument(instrument))
            yield from troubles or [Diagnosis("ok", instrument.id, "is online")]
        for loose_end in loose_ends(standing_of(client)):
            yield Diagnosis("warning", *loose_end)
        yield from _alarms(client)
        yield from _losses(client)
        with contextlib.suppress(NotFoundError):  # a gateway of 0.1.0
            yield from archive.examine(client.archive(), free_gb)
            yield from _scada(client)
        if not any(instrument.simulated for instrument in instruments):
            yield from _simulated_leftovers(client, site.now)
    except FabtirError as error:
        fix = "start the gateway, or correct its address or the key"
        yield Diagnosis("problem", "API", str(error), fix)
        return
    on_real_gas = {instrument.method for instrument in instruments if not instrument.simulated}
    yield from _methods(client, on_real_gas)


def _alarms(client: Client) -> Iterator[Diagnosis]:
    for alarm in client.alarms(active=True):
        is_critical = alarm.severity == "critical"
        yield Diagnosis("problem" if is_critical else "warning", f"alarm {alarm.id}", alarm.message)


def _losses(client: Client) -> Iterator[Diagnosis]:
    response = client.request("GET", "/api/v1/pipeline")
    for loss in Pipeline.model_validate_json(response.content).losses:
        if loss.count:
            cause = loss.cause.replace("_", " ")
            text = f"{loss.count} {cause} in all, the last at {loss.last_at:%F %R %Z}"
            yield Diagnosis("warning", loss.subject, text)


def _scada(client: Client) -> Iterator[Diagnosis]:
    for server in client.scada().servers:
        address = f"{server.host}:{server.port}"
        subject = f"scada.{server.protocol}"
        if server.problem:
            yield Diagnosis("problem", subject, f"is not serving on {address}: {server.problem}")
        else:
            yield Diagnosis("ok", subject, f"serves on {address}")


def _simulated_leftovers(client: Client, now: datetime) -> Iterator[Diagnosis]:
    """Check that a site of real instruments has no simulated gas in its totals."""
    if "simulated" in client.emissions(_EPOCH, now).total.marks:
        text = "they hold simulated readings from an earlier site file"
        fix = "start the real site on a new database, or rule those periods invalid"
        yield Diagnosis("problem", "totals", text, fix)


def _instrument(instrument: InstrumentInfo) -> Iterator[Diagnosis]:
    """All that is wrong with an instrument, by its validity and its last heartbeat."""
    name = instrument.id
    beat = instrument.heartbeat
    heard_at = instrument.heard_at
    if instrument.validity != "valid":
        text = f"its readings are {instrument.validity}: {instrument.validity_reason}"
        fix = "`fabtir check list` and `fabtir validity list` say more"
        is_invalid = instrument.validity == "invalid"
        yield Diagnosis("problem" if is_invalid else "warning", name, text, fix)
    if beat is None or heard_at is None or not instrument.online or beat.state == "stopped":
        text = f"not heard from since {heard_at:%F %T %Z}" if heard_at else "never heard from"
        fix = "start its acquirer, and run `fabtir doctor` on that machine"
        yield Diagnosis("problem", name, text, fix)
        return
    if beat.state == "fault":
        yield Diagnosis("problem", name, f"has a fault: {beat.last_error}")
    if beat.state == "paused":
        yield Diagnosis("warning", name, "is paused", f"fabtir instrument resume {name}")
    if beat.spool_full:
        text = "its spool is full, and scans are being lost"
        yield Diagnosis("problem", name, text, "raise spool_mb, or free its disk")
    if beat.stale_signals:
        text = f"cannot read {', '.join(beat.stale_signals)}"
        yield Diagnosis("warning", name, text, "check its plant controller")
    if beat.faults:
        yield Diagnosis("warning", name, f"simulates the faults {', '.join(beat.faults)}")
    lead_s = (beat.at - heard_at).total_seconds()
    if abs(lead_s) > _MAX_CLOCK_ERROR_S:
        direction = "ahead of" if lead_s > 0 else "behind"
        text = f"its clock is {abs(lead_s):.0f} s {direction} the gateway's"
        yield Diagnosis("warning", name, text, "set both by NTP")


def _methods(client: Client, on_real_gas: set[str]) -> Iterator[Diagnosis]:
    """Check that each method has an active version, with measured references if on real gas."""
    try:
        methods = client.methods()
    except FabtirError as error:
        yield Diagnosis("problem", "calibrator", str(error), "start it, or read its log")
        return
    for method in methods:
        subject = f"method {method.id}"
        active = next(
            (one for one in method.versions if one.version == method.active_version), None
        )
        if active is None:
            text = f"no version is active, so its scans wait. {method.problem or ''}"
            yield Diagnosis("problem", subject, text.strip())
            continue
        if method.problem:
            text = f"its file was refused, and the last version stays: {method.problem}"
            yield Diagnosis("warning", subject, text)
        modelled = [gas.name for gas in active.gases if gas.modelled]
        if modelled and method.id in on_real_gas:
            text = f"{', '.join(modelled)} rest on modelled references"
            fix = "import measured ones with `fabtir library import`"
            yield Diagnosis("warning", subject, text, fix)
