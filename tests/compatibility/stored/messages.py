"""Keeps one encoded message of each kind that NATS, a spool or the database stores."""

from pathlib import Path

from fabtir.messages.dead import DeadLetter
from fabtir.messages.events import AuditEntry, Calibration, CheckState, Validity
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.results import Result
from fabtir.messages.scans import ArchivedScan, Scan
from tests.compatibility.stored import contents
from tests.compatibility.stored.sets import record, sha256
from tests.compatibility.stored.streams import Stored

_KINDS = (
    Scan,
    ArchivedScan,
    Result,
    DeadLetter,
    Validity,
    Calibration,
    CheckState,
    AuditEntry,
    Heartbeat,
)
# A message is kept for each combination of these that the site sent.
_VARIANTS = ("purpose", "content", "engine", "verdict")


def write_messages(stored: Path, sent: list[Stored], heartbeat: dict) -> None:
    """Choose from what a site sent. Of its heartbeats, the database alone keeps one."""
    beat = Heartbeat.model_validate(heartbeat)
    encoded = [(message.subject, message.data) for message in sent]
    encoded.append((beat.subject, beat.encode()))
    folder = stored / "messages"
    folder.mkdir()
    chosen = {}
    for subject, data in encoded:
        kind = kind_of(subject)
        if kind is None:
            continue
        described = describe(subject, data)
        fields = described["fields"]
        variant = [fields[name] for name in _VARIANTS if name in fields]
        if kind is ArchivedScan:
            variant = []  # a scan in all but its subject
        if kind is Calibration:
            variant = ["closed" if fields["end"] else "open"]
        name = "-".join([kind.KIND, *variant]) + ".bin"
        (folder / name).write_bytes(data)
        chosen[name] = described
    assert {kind_of(message["subject"]) for message in chosen.values()} == set(_KINDS)
    record(stored, "messages", dict(sorted(chosen.items())))


def kind_of(subject: str):
    """Find the class of the messages on a subject, if they are whole messages of fabtir's."""
    return next((kind for kind in _KINDS if subject.startswith(f"fabtir.{kind.KIND}.")), None)


def describe(subject: str, data: bytes) -> dict:
    """Decode a message, and give all that it holds."""
    message = kind_of(subject).decode(data)
    described = {
        "subject": message.subject,
        "fields": message.model_dump(mode="json", exclude={"schema_version"}),
        "payload_sha256": sha256(message.payload),
    }
    if isinstance(message, Scan):
        described["measurement"] = contents.of_measurement(message.measurement())
    return described
