"""How the services learn which site file is accepted, and say whether they work by it.

No secret travels. A service has those from its own copy of the file.
"""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field

from fabtir.messages.base import Message, Part, Request
from fabtir.site import Site
from fabtir.site.fingerprints import Fingerprints, fingerprints
from fabtir.site.sharing import shareable
from fabtir.text.names import Id, Name, Text

_INSTRUMENTS_SHOWN = 3  # of an acquirer's, which may be hundreds


class SiteNotice(Part):
    """A site as the services are told of it."""

    fingerprints: Fingerprints
    content: dict[str, Any] | None = None  # left out while no service needs it

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(fingerprints=fingerprints(site), content=shareable(site))


class RollCall(Message):
    """A gateway's word on which site is accepted. Each service answers with its `Presence`."""

    KIND: ClassVar[str] = "roll-call"

    id: Id
    version: int
    accepted: SiteNotice | None  # None: this gateway does not have all of it
    proposed: SiteNotice | None = None  # to be checked, and not yet taken


class ServiceState(Part):
    """Whether one process works by the accepted site."""

    service: Name
    host: Name = ""
    instruments: tuple[Id, ...] = Field(default=(), description="Those that an acquirer runs")
    state: Literal["taken", "taking", "behind", "absent"] = Field(
        description="`taking` passes by itself. `behind` and `absent` need someone to act."
    )
    detail: Text = Field(default="", description="Why it has not taken the site")

    @property
    def label(self) -> str:
        """Such as `acquirer of ftir-etch on pc-7`."""
        label = self.service
        if self.instruments:
            label += f" of {', '.join(self.instruments[:_INSTRUMENTS_SHOWN])}"
        if len(self.instruments) > _INSTRUMENTS_SHOWN:
            label += f" and {len(self.instruments) - _INSTRUMENTS_SHOWN} more"
        return f"{label} on {self.host}" if self.host else label


class Presence(Message):
    """A service's answer to a roll call."""

    KIND: ClassVar[str] = "presence"

    call: Id
    process: Id  # new at each start
    instrument: Id | None = None  # if it runs one alone, and may have only that one's permissions
    standing: ServiceState
    objection: Text | None = None  # what it finds wrong with the proposed site
    unchecked: Text | None = None  # why it could not check the proposed site


class MethodEdit(Part):
    """A method file, or a reference that it names, that is not as it was last taken."""

    method: Id
    fingerprint: Name = Field(default="", description="Of the files; empty if they are unreadable")
    active_version: Id | None = None
    version: Id | None = Field(default=None, description="The one that the files give")
    differences: tuple[Text, ...] = ()
    failures: tuple[Text, ...] = Field(default=(), description="What it failed in validation")
    problem: Text | None = Field(default=None, description="Why the files give no version")


class MethodEdits(Message):
    """The edited methods, in the order of the site file."""

    edits: tuple[MethodEdit, ...]


class ReviewMethods(Request[MethodEdits]):
    """Find and validate the edited method files of a proposed site. Nothing is stored."""

    KIND: ClassVar[str] = "rpc.site-methods-review"

    site: SiteNotice


class ListEditedMethods(Request[MethodEdits]):
    """Only name the edited method files of the site in force, which is quick."""

    KIND: ClassVar[str] = "rpc.site-methods-edited"


class TakeMethods(Request[MethodEdits]):
    """Store and activate edits that were reviewed: all of them or none."""

    KIND: ClassVar[str] = "rpc.site-methods-take"

    site: Name  # its `quality` fingerprint
    fingerprints: dict[Id, Name]  # by method, as the review gave them
    force: bool = False  # also those that failed validation
    actor: Name
    reason: Text = ""
