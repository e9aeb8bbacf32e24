"""Method versions: drafting, validating, activating and rolling back."""

from typing import ClassVar

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.checks import Figure
from fabtir.messages.library import Finding
from fabtir.messages.records import Reason, Value
from fabtir.text.names import Id, Name, Text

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
    revision: int = Field(1, description="Of the analysis; it is part of the version")
    gases: tuple[MethodGas, ...]
    at: AwareDatetime
    actor: Name
    validated: bool | None = Field(
        description="Whether its last validation passed; None if it has had none"
    )


class Validation(Part):
    """Section 2.1.5 of the SEMATECH protocol, on spectra simulated from the method's own references."""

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


class ListMethods(Request[Value[Page[MethodState]]]):
    KIND: ClassVar[str] = "rpc.methods"


class GetMethodVersion(Request[Value[MethodVersionDetail]]):
    KIND: ClassVar[str] = "rpc.method-version"

    method: Id
    version: Id


class AuditMethod(Request[Value[Page[Finding]]]):
    KIND: ClassVar[str] = "rpc.method-audit"

    method: Id
    version: Id


class Draft(Question):
    toml: str | None = Field(
        default=None,
        max_length=MAX_METHOD_CHARACTERS,
        description="A method file. If left out: the active version, with the library's present choice of references",
    )
    files: dict[Text, Id] = Field(
        default_factory=dict,
        max_length=1000,
        description="The id of the reference for each file that `toml` names",
    )


class DraftMethod(Request[Value[MethodVersion]]):
    KIND: ClassVar[str] = "rpc.method-draft"

    method: Id
    draft: Draft
    actor: Name


class ValidationOrder(Question):
    """Each value takes the place of the method's own."""

    max_opd_cm: float | None = Field(default=None, ge=0.005, le=100)
    path_m: float | None = Field(default=None, ge=1e-5, le=1e4)
    range_ppm: dict[Name, tuple[float, float]] = Field(
        default_factory=dict,
        max_length=100,
        description="The least of interest and the most expected, by gas",
    )


class ValidateMethod(Request[Value[Validation]]):
    KIND: ClassVar[str] = "rpc.method-validate"

    method: Id
    version: Id
    order: ValidationOrder
    actor: Name


class Rollback(Question):
    start: Time | None = Field(default=None, description="Now if left out")
    reason: Reason


class ActivationOrder(Rollback):
    version: Id
    force: bool = Field(
        default=False, description="Activate it although it has not passed validation"
    )


class ActivateMethod(Request[Value[MethodState]]):
    KIND: ClassVar[str] = "rpc.method-activate"

    method: Id
    order: ActivationOrder
    actor: Name


class RollBackMethod(Request[Value[MethodState]]):
    KIND: ClassVar[str] = "rpc.method-rollback"

    method: Id
    order: Rollback
    actor: Name
