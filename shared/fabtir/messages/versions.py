"""Method versions: drafting, validating, activating and rolling back."""

from typing import ClassVar

from pydantic import AwareDatetime, Field

from fabtir.messages.base import Part, Request
from fabtir.messages.checks import Figure
from fabtir.messages.library import Finding
from fabtir.messages.records import Answer, Listing, Reason, Time
from fabtir.names import Id, Name, Text

MAX_METHOD_CHARACTERS = 200_000


class MethodGas(Part):
    name: Name
    modelled: bool
    references: tuple[Id, ...]


class MethodVersion(Part):
    method: Id
    version: Id
    name: Name
    engine: Name
    gases: tuple[MethodGas, ...]
    at: AwareDatetime
    actor: Name
    validated: bool | None = Field(description="Whether its last validation passed; None if it has had none")


class Validation(Part):
    """Section 2.1.5 of the SEMATECH protocol, on spectra simulated from the method's own references."""

    version: Id
    at: AwareDatetime
    passed: bool
    range_ppm: dict[Name, tuple[float, float]] = Field(description="The least of interest, and the most expected")
    cross_talk_ppm: dict[Name, dict[Name, float]] = Field(description="[gas at its most][gas that is read]")
    linearity_ppm: dict[Name, tuple[tuple[float, float], ...]] = Field(description="Pairs of true and read")
    figures: tuple[Figure, ...]
    findings: tuple[Finding, ...]


class MethodVersionDetail(MethodVersion):
    toml: str
    validation: Validation | None


class ActivationRecord(Part):
    version: Id
    start: AwareDatetime | None = Field(description="None: it reaches back to all time")
    rollback: bool
    at: AwareDatetime
    actor: Name
    reason: Text


class MethodState(Part):
    id: Id
    active_version: Id | None
    problem: Text | None = Field(description="Why its file in the site was refused")
    versions: tuple[MethodVersion, ...]
    activations: tuple[ActivationRecord, ...]


class ListMethods(Request[Answer[Listing[MethodState]]]):
    KIND: ClassVar[str] = "rpc.methods"


class GetMethodVersion(Request[Answer[MethodVersionDetail]]):
    KIND: ClassVar[str] = "rpc.method-version"

    method: Id
    version: Id


class AuditMethod(Request[Answer[Listing[Finding]]]):
    KIND: ClassVar[str] = "rpc.method-audit"

    method: Id
    version: Id


class Draft(Part):
    toml: str | None = Field(
        default=None,
        max_length=MAX_METHOD_CHARACTERS,
        description="A method file. If left out: the active version, with the library's present choice of references",
    )
    files: dict[Text, Id] = Field(
        default_factory=dict, max_length=1000, description="The id of the reference for each file that `toml` names"
    )


class DraftMethod(Request[Answer[MethodVersion]]):
    KIND: ClassVar[str] = "rpc.method-draft"

    method: Id
    draft: Draft
    actor: Name


class ValidationOrder(Part):
    range_ppm: dict[Name, tuple[float, float]] = Field(
        default_factory=dict, max_length=100, description="The least of interest and the most expected, by gas"
    )


class ValidateMethod(Request[Answer[Validation]]):
    KIND: ClassVar[str] = "rpc.method-validate"

    method: Id
    version: Id
    order: ValidationOrder
    actor: Name


class Rollback(Part):
    start: Time | None = Field(default=None, description="Now if left out")
    reason: Reason


class ActivationOrder(Rollback):
    version: Id
    force: bool = Field(default=False, description="Activate it although it has not passed validation")


class ActivateMethod(Request[Answer[MethodState]]):
    KIND: ClassVar[str] = "rpc.method-activate"

    method: Id
    order: ActivationOrder
    actor: Name


class RollBackMethod(Request[Answer[MethodState]]):
    KIND: ClassVar[str] = "rpc.method-rollback"

    method: Id
    order: Rollback
    actor: Name
