"""What the gateway knows of the instruments, the methods, the alarms and the losses."""

from collections.abc import Iterator
from datetime import UTC, datetime

from fabtir.api.alarms import Pipeline
from fabtir.api.instruments import InstrumentInfo
from fabtir.bodies import Page
from fabtir.client import Client
from fabtir.errors import FabtirError
from fabtir.messages.versions import MethodState
from fabtir_cli.doctor import Diagnosis

_MAX_CLOCK_ERROR_S = 5.0
_EPOCH = datetime(1990, 1, 1, tzinfo=UTC)


def examine(client: Client) -> Iterator[Diagnosis]:
    try:
        site, instruments = client.site(), client.instruments()
        yield Diagnosis("ok", "API", f"{client.url} serves {site.name}, with fabtir {site.version}")
        for instrument in instruments:
            yield from list(_instrument(instrument)) or [
                Diagnosis("ok", instrument.id, "is online")
            ]
        for alarm in client.alarms(active=True):
            yield Diagnosis(
                "problem" if alarm.severity == "critical" else "warning",
                f"alarm {alarm.id}",
                alarm.message,
            )
        for loss in Pipeline.model_validate_json(
            client.request("GET", "/api/v1/pipeline").content
        ).losses:
            if loss.count:
                cause = loss.cause.replace("_", " ")
                lost = f"{loss.count} {cause} in all, the last at {loss.last_at:%F %R %Z}"
                yield Diagnosis("warning", loss.subject, lost)
        if (
            not any(i.simulated for i in instruments)
            and "simulated" in client.emissions(_EPOCH, site.now).total.marks
        ):
            fix = "start the real site on a new database, or rule those periods invalid"
            yield Diagnosis(
                "problem", "totals", "they hold simulated readings from an earlier site file", fix
            )
    except FabtirError as error:
        yield Diagnosis(
            "problem", "API", str(error), "start the gateway, or correct its address or the key"
        )
        return
    yield from _methods(
        client, {instrument.method for instrument in instruments if not instrument.simulated}
    )


def _instrument(instrument: InstrumentInfo) -> Iterator[Diagnosis]:
    name, beat, heard_at = instrument.id, instrument.heartbeat, instrument.heard_at
    if instrument.validity != "valid":
        state = f"its readings are {instrument.validity}: {instrument.validity_reason}"
        fix = "`fabtir check list` and `fabtir validity list` say more"
        yield Diagnosis(
            "problem" if instrument.validity == "invalid" else "warning", name, state, fix
        )
    if beat is None or heard_at is None or not instrument.online or beat.state == "stopped":
        since = f"not heard from since {heard_at:%F %T %Z}" if heard_at else "never heard from"
        yield Diagnosis(
            "problem", name, since, "start its acquirer, and run `fabtir doctor` on that machine"
        )
        return
    if beat.state == "fault":
        yield Diagnosis("problem", name, f"has a fault: {beat.last_error}")
    if beat.state == "paused":
        yield Diagnosis("warning", name, "is paused", f"fabtir instrument resume {name}")
    if beat.spool_full:
        yield Diagnosis(
            "problem",
            name,
            "its spool is full, and scans are being lost",
            "raise spool_mb, or free its disk",
        )
    if beat.stale_signals:
        yield Diagnosis(
            "warning",
            name,
            f"cannot read {', '.join(beat.stale_signals)}",
            "check its plant controller",
        )
    if beat.faults:
        yield Diagnosis("warning", name, f"simulates the faults {', '.join(beat.faults)}")
    lead_s = (beat.at - heard_at).total_seconds()
    if abs(lead_s) > _MAX_CLOCK_ERROR_S:
        direction = "ahead of" if lead_s > 0 else "behind"
        text = f"its clock is {abs(lead_s):.0f} s {direction} the gateway's"
        yield Diagnosis("warning", name, text, "set both by NTP")


def _methods(client: Client, on_real_gas: set[str]) -> Iterator[Diagnosis]:
    try:
        methods = (
            Page[MethodState]
            .model_validate_json(client.request("GET", "/api/v1/methods").content)
            .items
        )
    except FabtirError as error:
        yield Diagnosis("problem", "calibrator", str(error), "start it, or read its log")
        return
    for method in methods:
        subject = f"method {method.id}"
        active = next(
            (version for version in method.versions if version.version == method.active_version),
            None,
        )
        if active is None:
            yield Diagnosis(
                "problem",
                subject,
                f"no version is active, so its scans wait. {method.problem or ''}".strip(),
            )
        elif method.problem:
            yield Diagnosis(
                "warning",
                subject,
                f"its file was refused, and the last version stays: {method.problem}",
            )
        if (
            active
            and method.id in on_real_gas
            and (modelled := [gas.name for gas in active.gases if gas.modelled])
        ):
            state = f"{', '.join(modelled)} rest on modelled references"
            yield Diagnosis(
                "warning", subject, state, "import measured ones with `fabtir library import`"
            )
