"""How the calibrator hands methods to the analyzers."""

from datetime import datetime
from typing import ClassVar

from pydantic import AwareDatetime

from fabtir.messages.base import Message, Part, Request
from fabtir.text.names import Id


class Activation(Part):
    """A method version, and the time from which it holds."""

    start: AwareDatetime
    version: Id
    instrument: Id | None = None  # the only one that it holds for. None: all

    def holds_for(self, instrument: str | None) -> bool:
        """Whether it bears on this instrument's scans; with `None`, on those of no instrument."""
        return self.instrument in (None, instrument)


class Catalog(Message):
    """Each method's activations, in the order in which they were made.

    It is broadcast when it changes.
    """

    KIND: ClassVar[str] = "catalog"

    activations: dict[Id, tuple[Activation, ...]]

    def version_at(self, method: str, time: datetime, instrument: str | None = None) -> str | None:
        """Find the version that analyses a scan of this time; None if no version does.

        The last activation made that reaches back to `time`, and holds for `instrument`, decides.
        """
        for activation in reversed(self.activations.get(method, ())):
            if activation.start <= time and activation.holds_for(instrument):
                return activation.version
        return None


class GetCatalog(Request[Catalog]):
    """Read the catalog as it stands."""

    KIND: ClassVar[str] = "rpc.catalog"


class MethodBundle(Message):
    """A method version with its references. The payload is `Method.to_bytes()`."""


class GetMethodBundle(Request[MethodBundle]):
    """Fetch a method version, of whichever method has it."""

    KIND: ClassVar[str] = "rpc.method-bundle"

    version: Id
