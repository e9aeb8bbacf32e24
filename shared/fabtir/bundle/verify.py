"""Checks a bundle with no server, so that an auditor can trust the masses that it states.

`verify` makes four checks. The third is in `reanalysis`, and the fourth in `amounts`.

1. The files are those that the site exported: the manifest has the digest that the auditor was
   given, and each member has the SHA-256 that the manifest lists.
2. Each reading agrees with itself: a concentration is its raw value with its span calibration,
   and the molar flow is that of the stated flow.
3. Each reading whose scan was archived is what that scan gives when it is analysed again.
4. The readings, with the corrections, add up to the measured mass that the site stated for
   each point and gas.

Some things are taken as stated, and only the digest protects them: readings with no archived scan,
validity, span calibrations, corrections, molar masses, and a flow that was converted between wet
and dry.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

from pydantic import Field

from fabtir.analysis.pipeline import SOFTWARE_VERSION
from fabtir.api.corrections import Correction
from fabtir.api.readings import Reading
from fabtir.bodies import Answer
from fabtir.bundle.amounts import Amounts, check_masses
from fabtir.bundle.format import (
    MANIFEST,
    Bundle,
    BundleEntry,
    Mass,
    digest,
)
from fabtir.bundle.reanalysis import Reanalysis
from fabtir.errors import InputError
from fabtir.flow import WATER

MAX_PROBLEMS = 100  # are listed, so that the report stays readable; all are counted

# A share of zero allows nothing. So differences this small count as none, whatever the value.
_NEGLIGIBLE_PPM = 1e-12
_NEGLIGIBLE_MOL_PER_S = 1e-20


class CheckedMass(Mass):
    """A mass that the site stated, beside the one that the bundle's readings add up to."""

    recomputed_kg: float


class Verification(Answer):
    """What checking a bundle found. It has passed if there was no problem."""

    passed: bool = False
    digest: str
    readings: int = 0
    """Every revision counts."""
    recomputed: int = 0
    recomputed_compact: int = 0
    """Those of them that rest on a compact scan, and are held to their noise."""
    not_recomputed: dict[str, int] = Field(default_factory=dict)
    """By reason."""
    recomputed_share: float | None = None
    """Of the time that the current samples stand for."""
    masses: list[CheckedMass] = Field(default_factory=list)
    problem_count: int = 0
    problems: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)
    corrections: list[Correction] = Field(default_factory=list)
    """Those that bear on its readings, with their undoings."""


def verify(
    bundle: Bundle, expected_digest: str | None = None, pages: Iterable[str] | None = None
) -> Verification:
    """Check a bundle's files, readings and masses, and report all that disagrees.

    `expected_digest` is the one in the site's audit log. Without it, a bundle can be shown to be
    consistent, but not to be the site's. `pages` stands in for `bundle.pages`, so that a caller can
    show progress.
    """
    manifest = bundle.manifest
    problems = _Problems()
    reanalysis = Reanalysis(bundle)
    problems.add_all(_check_files(bundle, expected_digest))
    try:
        corrections = bundle.corrections()
    except InputError as error:
        problems.add(str(error))
        corrections = []
    by_id = {each.correction.id: each.correction for each in corrections}
    amounts = Amounts(manifest.start, manifest.end, corrections)

    for page in bundle.pages if pages is None else pages:
        try:
            entries = bundle.entries(page)
        except InputError as error:
            problems.add(str(error))
            continue
        for entry in entries:
            reading = entry.reading
            name = f"{reading.instrument}/{reading.scan_id} revision {reading.revision}"
            problems.add_all(_check_arithmetic(entry), prefix=f"{name}: ")
            problems.add_all(_check_withdrawal(reading, by_id), prefix=f"{name}: ")
            problems.add_all(reanalysis.check(reading), prefix=f"{name}: ")
            amounts.add(entry)

    amounts.finish()
    problems.add_all(check_masses(manifest.masses, amounts))

    return Verification(
        passed=problems.count == 0,
        digest=bundle.digest,
        readings=reanalysis.readings,
        recomputed=reanalysis.recomputed,
        recomputed_compact=reanalysis.compact,
        not_recomputed=dict(reanalysis.not_recomputed),
        recomputed_share=reanalysis.recomputed_share,
        masses=[
            CheckedMass(**dict(mass), recomputed_kg=amounts.net_kg(mass))
            for mass in manifest.masses
        ],
        corrections=list(by_id.values()),
        problem_count=problems.count,
        problems=problems.listed,
        notes=[
            *manifest.notes_on_filings(),
            *reanalysis.notes(),
            *_notes(reanalysis.software_versions, expected_digest),
        ],
    )


class _Problems:
    """Counts every problem, and keeps the first `MAX_PROBLEMS`."""

    def __init__(self) -> None:
        self.count = 0
        self.listed: list[str] = []

    def add(self, problem: str) -> None:
        self.count += 1
        if len(self.listed) < MAX_PROBLEMS:
            self.listed.append(problem)

    def add_all(self, problems: Iterable[str], prefix: str = "") -> None:
        for problem in problems:
            self.add(prefix + problem)


def _notes(software_versions: set[str], expected_digest: str | None) -> list[str]:
    notes = []
    others = ", ".join(sorted(software_versions - {SOFTWARE_VERSION}))
    if others:
        notes.append(f"Results were made by fabtir {others}, and recomputed by {SOFTWARE_VERSION}.")
    if expected_digest is None:
        notes.append(
            "No digest was given. "
            "Only the one in the site's audit log shows that this is its bundle."
        )
    return notes


# 1. The files


def _check_files(bundle: Bundle, expected_digest: str | None) -> Iterator[str]:
    """Find a manifest that is not the site's, and members that were added, changed or lost."""
    if expected_digest is not None and expected_digest.lower() != bundle.digest:
        yield f"the bundle's digest is {bundle.digest}, not the one that was given"

    checksums = bundle.manifest.sha256
    for name, copies in Counter(bundle.names).items():
        is_folder = name.endswith("/")
        belongs = name == MANIFEST or name in checksums or is_folder
        # A ZIP archive can hold a name twice, and another tool might read the other copy.
        if copies > 1 or not belongs:
            yield f"{name} was added"

    for name, checksum in checksums.items():
        try:
            data = bundle.read(name)
        except InputError as error:
            yield str(error)
            continue
        if digest(data) != checksum:
            yield f"{name} was changed"


# 2. Each reading against itself


def _check_arithmetic(entry: BundleEntry) -> Iterator[str]:
    """Check that the two numbers which go into a mass follow from the rest of the reading."""
    reading = entry.reading
    for gas, value in reading.gases.items():
        scale, offset_ppm = entry.spans.get(gas, (1.0, 0.0))
        calibrated_ppm = scale * value.raw_ppm + offset_ppm
        if not math.isclose(value.ppm, calibrated_ppm, abs_tol=_NEGLIGIBLE_PPM):
            yield (
                f"{gas} is {value.ppm:.9g} ppm, which its raw value and its calibration do not give"
            )

    water = reading.gases.get(WATER)
    if water and water.validity != "invalid" and entry.water_flow_mol_per_s is not None:
        dry_mol_per_s = entry.water_flow_mol_per_s * (1 - 1e-6 * max(water.raw_ppm, 0))
        if not _same_flow(dry_mol_per_s, entry.flow_mol_per_s):
            yield "its wet flow is not that of its dry flow and its water"

    flow = reading.flow
    if flow is not None and flow.basis != reading.basis:
        return  # it was converted between wet and dry, which is taken as stated
    if not _same_flow(flow.mol_per_s if flow else 0.0, entry.flow_mol_per_s):
        yield "its molar flow is not that of its stated flow"


def _check_withdrawal(reading: Reading, corrections: dict[int, Correction]) -> Iterator[str]:
    """Check that a withdrawn reading lies in a withdrawal, which gives the author and reason."""
    if reading.withdrawn_by is None:
        return
    found = corrections.get(reading.withdrawn_by)
    if found is None or found.kind != "withdraw" or found.undone_by:
        yield f"it is withdrawn by {reading.withdrawn_by}, which is no withdrawal in force"
    elif found.point != reading.point or found.start >= reading.end or found.end <= reading.start:
        yield f"it lies outside withdrawal {found.id}"


def _same_flow(expected_mol_per_s: float, used_mol_per_s: float | None) -> bool:
    return math.isclose(used_mol_per_s or 0.0, expected_mol_per_s, abs_tol=_NEGLIGIBLE_MOL_PER_S)
