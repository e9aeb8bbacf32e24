"""How the calibrator hands methods to the analyzers."""

from datetime import datetime
from typing import ClassVar

from pydantic import AwareDatetime

from fabtir.messages.base import Message, Part, Request
from fabtir.text.names import Id


class Activation(Part):
    start: AwareDatetime
    version: Id


class Catalog(Message):
    """Each method's activations, in the order in which they were made. Broadcast when it changes."""

    KIND: ClassVar[str] = "catalog"

    activations: dict[Id, tuple[Activation, ...]]

    def version_at(self, method: str, time: datetime) -> str | None:
        """The last activation made that reaches back to `time` decides."""
        return next(
            (a.version for a in reversed(self.activations.get(method, ())) if a.start <= time), None
        )


class GetCatalog(Request[Catalog]):
    KIND: ClassVar[str] = "rpc.catalog"


class MethodBundle(Message):
    """The payload is `Method.to_bytes()`."""


class GetMethodBundle(Request[MethodBundle]):
    KIND: ClassVar[str] = "rpc.method-bundle"

    version: Id
