"""Method versions: drafting, validating, activating and rolling back."""

from typing import ClassVar

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.checks import Figure
from fabtir.messages.library import Finding
from fabtir.messages.records import Reason, Value
from fabtir.text.names import Id, Name, Text

MAX_METHOD_CHARACTERS = 200_000  # bounds the work of parsing what a caller sends


class MethodGas(Part):
    """One gas of a method version, and the ids of the references that it is fitted with."""

    name: Name
    modelled: bool
    references: tuple[Id, ...]


class MethodVersion(Part):
    """One stored version of a method. It is a hash of its content, and never changes."""

    method: Id
    version: Id
    name: Name
    engine: Name
    revision: int = Field(1, description="Of the analysis; it is part of the version")
    gases: tuple[MethodGas, ...]
    at: AwareDatetime
    actor: Name
    validated: bool | None = Field(
        description="Whether its last validation passed; None if it has had none"
    )
    instrument: Id | None = Field(
        None, description="The instrument whose traits it has, and which alone can use it"
    )


class Validation(Part):
    """How a method version did on spectra simulated from its own references.

    The tests are those of section 2.1.5 of the SEMATECH protocol: cross-talk, linearity, and a
    mixture of all the gases at their most.
    """

    version: Id
    at: AwareDatetime
    passed: bool
    range_ppm: dict[Name, tuple[float, float]] = Field(
        description="The least of interest, and the most expected"
    )
    cross_talk_ppm: dict[Name, dict[Name, float]] = Field(
        description="[gas at its most][gas that is read]"
    )
    linearity_ppm: dict[Name, tuple[tuple[float, float], ...]] = Field(
        description="Pairs of true and read"
    )
    figures: tuple[Figure, ...]
    findings: tuple[Finding, ...]


class MethodVersionDetail(MethodVersion):
    """A method version, with its method file and the report of its last validation."""

    toml: str
    validation: Validation | None


class ActivationRecord(Part):
    """One activation or rollback: which version holds from when, and who decided that."""

    version: Id
    start: AwareDatetime | None = Field(description="None: it reaches back to all time")
    rollback: bool
    at: AwareDatetime
    actor: Name
    reason: Text
    instrument: Id | None = Field(None, description="The only one that it holds for. None: all")


class MethodState(Part):
    """A method, with all its versions, their activations, and the one that holds at present."""

    id: Id
    active_version: Id | None
    problem: Text | None = Field(description="Why its file in the site was refused")
    versions: tuple[MethodVersion, ...]
    activations: tuple[ActivationRecord, ...]
    instrument_versions: dict[Id, Id] = Field(
        default_factory=dict,
        description="The instruments that have a version of their own in place of the active one",
    )


class ListMethods(Request[Value[Page[MethodState]]]):
    """List every method that is stored or is in the site file."""

    KIND: ClassVar[str] = "rpc.methods"


class GetMethodVersion(Request[Value[MethodVersionDetail]]):
    """Read one version of a method."""

    KIND: ClassVar[str] = "rpc.method-version"

    method: Id
    version: Id


class AuditMethod(Request[Value[Page[Finding]]]):
    """Audit the references of one version of a method."""

    KIND: ClassVar[str] = "rpc.method-audit"

    method: Id
    version: Id


class Draft(Question):
    """What to make a new version of a method from. Drafting does not activate it."""

    toml: str | None = Field(
        default=None,
        max_length=MAX_METHOD_CHARACTERS,
        description=(
            "A method file. If left out: the active version, with the library's present choice of "
            "references"
        ),
    )
    files: dict[Text, Id] = Field(
        default_factory=dict,
        max_length=1000,
        description="The id of the reference for each file that `toml` names",
    )


class DraftMethod(Request[Value[MethodVersion]]):
    """Store a new version of a method."""

    KIND: ClassVar[str] = "rpc.method-draft"

    method: Id
    draft: Draft
    actor: Name


class ValidationOrder(Question):
    """The conditions to validate a method version for.

    Each value that is given takes the place of the method's own.
    """

    max_opd_cm: float | None = Field(default=None, ge=0.005, le=100)
    path_m: float | None = Field(default=None, ge=1e-5, le=1e4)
    range_ppm: dict[Name, tuple[float, float]] = Field(
        default_factory=dict,
        max_length=100,
        description="The least of interest and the most expected, by gas",
    )


class ValidateMethod(Request[Value[Validation]]):
    """Validate one version of a method, and store the report."""

    KIND: ClassVar[str] = "rpc.method-validate"

    method: Id
    version: Id
    order: ValidationOrder
    actor: Name


class Rollback(Question):
    """An order to go back to a method's previous version. Each one goes a step further back."""

    start: Time | None = Field(default=None, description="Now if left out")
    reason: Reason


class ActivationOrder(Rollback):
    """An order to analyse the scans from `start` on with one version of a method.

    Results that are already stored stay as they are until they are reprocessed.
    """

    version: Id
    force: bool = Field(
        default=False, description="Activate it although it has not passed validation"
    )


class ActivateMethod(Request[Value[MethodState]]):
    """Activate one version of a method."""

    KIND: ClassVar[str] = "rpc.method-activate"

    method: Id
    order: ActivationOrder
    actor: Name


class RollBackMethod(Request[Value[MethodState]]):
    """Go back to a method's previous version."""

    KIND: ClassVar[str] = "rpc.method-rollback"

    method: Id
    order: Rollback
    actor: Name
