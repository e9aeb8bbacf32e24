"""What travels on NATS: each kind's subjects, fields and reply, and the streams."""

import inspect

from fabtir.bus.streams import STREAMS, stream_config
from fabtir.messages.base import Message, Request
from fabtir.runtime.settings import Settings
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.names import modules_of
from tests.compatibility.surface.schemas import describe_model


def collect() -> Facts:
    facts = Facts()
    for kind, message in _kinds().items():
        facts.add(kind, "subjects", _subjects(message))
        describe_model(facts, f"{kind}: $", message, "message")
        if issubclass(message, Request):
            describe_model(facts, f"{kind} reply: $", message.reply_type(), "message")
    for word in STREAMS:
        stream = stream_config(word, Settings.model_construct())
        facts.add(f"stream {stream.name}", "subjects", stream.subjects)
    return facts


def _kinds() -> dict[str, type[Message]]:
    kinds = {}
    for module in modules_of("fabtir.messages"):
        for _, cls in inspect.getmembers(module, inspect.isclass):
            if issubclass(cls, Message) and vars(cls).get("KIND"):
                kinds[cls.KIND] = cls
    return kinds


def _subjects(message: type[Message]) -> list[str]:
    """Try each value of the two fields on which a subject can depend."""
    fields = message.model_fields
    instruments = ["INSTRUMENT"]
    if "instrument" not in fields or not fields["instrument"].is_required():
        instruments.append(None)

    subjects = set()
    for instrument in instruments:
        for check in (None, "a check"):
            example = message.model_construct(instrument=instrument, check=check)
            subjects.add(example.subject)
    return sorted(subjects)
