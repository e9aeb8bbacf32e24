"""The calibrator's library: importing, recording, listing, auditing and comparing references."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, ConfigDict, Field

from fabtir.bodies import Page, Question
from fabtir.library.reference import ReferenceUnit
from fabtir.messages.base import Part, Request
from fabtir.messages.checks import Check
from fabtir.messages.records import Paging, Reason, Value
from fabtir.spectroscopy.data import Apodization
from fabtir.text.names import Id, Name, Text

# A file is held whole in memory by the gateway and the calibrator, and stored in one row.
MAX_IMPORT_BYTES = 32 * 2**20


class ReferenceFacts(Part):
    """How a reference was recorded.

    What an import states takes the place of what the file's header says.
    """

    gas: Name | None = None
    cas: Name | None = None
    concentration_ppm: float | None = None
    path_m: float | None = None
    temperature_k: float | None = None
    pressure_kpa: float | None = None
    resolution_per_cm: float | None = None
    apodization: Apodization | None = None
    source: Text | None = None
    relative_uncertainty: float | None = Field(default=None, description="One standard deviation")
    unit: ReferenceUnit | None = None


class Finding(Part):
    """What one rule of an audit or a validation found."""

    rule: Name
    gas: Name | None = None
    passed: bool | None = Field(description="None where the rule cannot be judged, or for a note")
    detail: Text


class Inspection(ReferenceFacts):
    """What a reference file holds, and what must be stated before it can be imported."""

    name: Name
    kind: Literal["measured", "lines", "modelled"]
    modelled: bool = Field(
        default=False, description="Built in, or a spectrum that was computed from one that is"
    )
    format: Name
    range_per_cm: tuple[float, float] | None = None
    missing: tuple[Name, ...] = Field(
        default=(), description="What must be stated before it can be imported"
    )
    findings: tuple[Finding, ...] = ()


class Reference(Inspection):
    """A reference in the site's library: imported, recorded or built in."""

    id: Id = Field(description="A hash of the file and of what was stated about it")
    preferred: bool = Field(description="Used for a gas whose method names no references")
    at: AwareDatetime | None = Field(description="When it was imported; None for the built-in ones")
    actor: Name


class Upload(ReferenceFacts):
    """What is stated about a reference file that is being sent.

    Each fact that is given takes the place of what the file's header says.
    """

    model_config = ConfigDict(extra="forbid")

    name: Name = Field(
        min_length=1, description="The file's name; those of PNNL say how they were recorded"
    )
    preferred: bool = Field(
        default=True, description="Use it for its gas wherever a draft names no references"
    )


class InspectReference(Request[Value[Inspection]]):
    """Describe a file, and store nothing. The payload is the file."""

    KIND: ClassVar[str] = "rpc.reference-inspect"

    upload: Upload


class ImportReference(Request[Value[Reference]]):
    """Audit a file and store it in the library. The payload is the file."""

    KIND: ClassVar[str] = "rpc.reference-import"

    upload: Upload
    actor: Name


class ReferenceQuery(Paging):
    """Which references to list: the stored ones newest first, and then the built-in ones."""

    gas: Name | None = None


class ListReferences(Request[Value[Page[Reference]]]):
    """List the library's references."""

    KIND: ClassVar[str] = "rpc.references"

    query: ReferenceQuery


class GetReference(Request[Value[Reference]]):
    """Read one reference. With `with_file`, the reply's payload is the file as imported."""

    KIND: ClassVar[str] = "rpc.reference"

    id: Id
    with_file: bool = False


class Preference(Question):
    """A decision to prefer a reference, or to withdraw it.

    A gas takes its preferred references where a method names none. No method changes until it is
    drafted again.
    """

    preferred: bool
    reason: Reason


class SetPreference(Request[Value[Reference]]):
    """Prefer or withdraw a stored reference."""

    KIND: ClassVar[str] = "rpc.reference-prefer"

    id: Id
    preference: Preference
    actor: Name


class ReferenceCurve(Part):
    """A reference's cross-section for plotting, thinned so that its peaks are kept."""

    gas: Name
    modelled: bool
    temperature_k: float
    pressure_kpa: float
    wavenumber_per_cm: list[float]
    cm2_per_molecule: list[float]


class CurveQuery(Question):
    """Which wavenumbers of a reference to plot, and with about how many points."""

    low_per_cm: float = Field(default=400, ge=1, le=20_000)
    high_per_cm: float = Field(default=5000, ge=1, le=20_000)
    points: int = Field(default=4000, ge=10, le=20_000)


class GetReferenceCurve(Request[Value[ReferenceCurve]]):
    """Compute a reference's curve."""

    KIND: ClassVar[str] = "rpc.reference-curve"

    id: Id  # or `modelled-<gas>`
    query: CurveQuery


class ReferenceComparison(Part):
    """How one reference differs from another in scale, wavenumber axis and resolution."""

    scale: float = Field(description="The first one's absorptivity relative to the second's")
    gas: Name
    shift_per_cm: float
    effective_resolution_per_cm: float | None = Field(
        description="None if the first is at least as sharp"
    )
    stated_resolution_per_cm: float | None
    smoothed: bool | None
    residual: float
    range_per_cm: tuple[float, float]
    modelled: bool
    findings: tuple[Finding, ...]


class CompareReferences(Request[Value[ReferenceComparison]]):
    """Compare the reference `id` with the reference `against`."""

    KIND: ClassVar[str] = "rpc.reference-compare"

    id: Id
    against: Id


class LibraryAuditQuery(Question):
    """Which gases to audit, and for which engine.

    A gas's preferred references are audited together. If it has none, its built-in one is.
    """

    gas: Name | None = Field(
        default=None, description="Every gas that has preferred references if left out"
    )
    engine: Literal["forward", "cls"] = Field(
        default="forward", description="`cls` adds the protocol's rules"
    )


class AuditLibrary(Request[Value[Page[Finding]]]):
    """Audit the library's preferred references."""

    KIND: ClassVar[str] = "rpc.library-audit"

    query: LibraryAuditQuery


class Recording(Question):
    """An order to record a reference on an instrument, from zero gas and then a cylinder.

    It runs like a check, with `scans` of each gas. The reference is not preferred until someone
    says so.
    """

    instrument: Id
    cylinder: Id = Field(description="It must hold one gas")
    cell: Id | None = None
    scans: int = Field(default=16, ge=1, le=256)


class RecordReference(Request[Value[Check]]):
    """Queue a recording. The reply is the pending check that makes it."""

    KIND: ClassVar[str] = "rpc.reference-record"

    recording: Recording
    actor: Name
