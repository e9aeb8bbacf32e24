"""Checks a bundle with no server, so that an auditor can trust the masses that it states.

`verify` makes four checks, each of which is one part of this file:

1. The files are those that the site exported: the manifest has the digest that the auditor was
   given, and each member has the SHA-256 that the manifest lists.
2. Each reading agrees with itself: a concentration is its raw value with its span calibration,
   and the molar flow is that of the stated flow.
3. Each reading whose scan was archived is what that scan gives when it is analysed again.
4. The readings add up to the measured mass that the site stated for each point and gas.

Some things are taken as stated, and only the digest protects them: readings with no archived scan,
validity, span calibrations, molar masses, and a flow that was converted between wet and dry.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from pydantic import Field

from fabtir.analysis import Analyzer, Background
from fabtir.analysis.pipeline import SOFTWARE_VERSION, analyze_scan
from fabtir.analysis.verdict import DETECTION_SIGMAS
from fabtir.api.readings import GasValue, Reading
from fabtir.bodies import Answer
from fabtir.bundle.format import (
    MANIFEST,
    Bundle,
    BundleEntry,
    Mass,
    digest,
    method_member,
    scan_member,
)
from fabtir.errors import InputError
from fabtir.flow import WATER, flow_of_gas
from fabtir.gases import find_gas
from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import Scan
from fabtir.methods import Method

MAX_PROBLEMS = 100  # are listed, so that the report stays readable; all are counted

# Another processor rounds differently, which moves a fit by a small part of its noise. So a
# recomputed concentration may differ by the sum of the first two, and its noise by the third.
_PPM_TOLERANCE_OF_NOISE = 0.05
_PPM_TOLERANCE_OF_VALUE = 1e-5
_NOISE_TOLERANCE = 0.01
# The site adds the same terms in another order, so a mass may differ by rounding: by this share of
# the sum of the terms' sizes.
_MASS_TOLERANCE = 1e-9
# A share of zero allows nothing. So differences this small count as none, whatever the value.
_NEGLIGIBLE_KG = 1e-18
_NEGLIGIBLE_PPM = 1e-12
_NEGLIGIBLE_NOISE_PPM = 1e-20
_NEGLIGIBLE_MOL_PER_S = 1e-20

# What a reading copies from its scan, and so must have exactly as the scan has it.
_COPIED_FROM_THE_SCAN = (
    "instrument",
    "scan_id",
    "point",
    "purpose",
    "start",
    "end",
    "cell",
    "flow",
    "background_id",
)

# These trade memory for time. Readings come in order of time, so few of either are in use at once.
_CACHED_ANALYZERS = 8
_CACHED_BACKGROUNDS = 1024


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
    not_recomputed: dict[str, int] = Field(default_factory=dict)
    """By reason."""
    recomputed_share: float | None = None
    """Of the time that the current samples stand for."""
    masses: list[CheckedMass] = Field(default_factory=list)
    problem_count: int = 0
    problems: list[str] = Field(default_factory=list)
    notes: list[str] = Field(default_factory=list)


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
    reanalysis = _Reanalysis(bundle)
    amounts = _Amounts(manifest.start, manifest.end)

    problems.add_all(_check_files(bundle, expected_digest))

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
            problems.add_all(reanalysis.check(reading), prefix=f"{name}: ")
            amounts.add(entry)

    amounts.finish()
    problems.add_all(_check_masses(manifest.masses, amounts))

    return Verification(
        passed=problems.count == 0,
        digest=bundle.digest,
        readings=reanalysis.readings,
        recomputed=reanalysis.recomputed,
        not_recomputed=dict(reanalysis.not_recomputed),
        recomputed_share=reanalysis.recomputed_share,
        masses=[
            CheckedMass(**dict(mass), recomputed_kg=amounts.net_kg(mass))
            for mass in manifest.masses
        ],
        problem_count=problems.count,
        problems=problems.listed,
        notes=_notes(reanalysis.software_versions, expected_digest),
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


def _is_current_sample(reading: Reading) -> bool:
    """Only samples count toward a mass, and only in their latest revision."""
    return reading.purpose == "sample" and not reading.superseded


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


def _same_flow(expected_mol_per_s: float, used_mol_per_s: float | None) -> bool:
    return math.isclose(used_mol_per_s or 0.0, expected_mol_per_s, abs_tol=_NEGLIGIBLE_MOL_PER_S)


# 3. Each reading against its scan


class _Reanalysis:
    """Analyses the archived scans again, and counts how many of the readings that covers."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._analyzer = functools.lru_cache(_CACHED_ANALYZERS)(self._load_analyzer)
        self._background = functools.lru_cache(_CACHED_BACKGROUNDS)(self._load_background)
        self._sampled_s = 0.0
        self._recomputed_s = 0.0
        self.readings = 0
        self.recomputed = 0
        self.not_recomputed: Counter[str] = Counter()  # by reason
        self.software_versions: set[str] = set()  # that made the recomputed readings

    @property
    def recomputed_share(self) -> float | None:
        """Of the time that the current samples stand for; None if there are none."""
        return self._recomputed_s / self._sampled_s if self._sampled_s else None

    def check(self, reading: Reading) -> list[str]:
        """List how a reading differs from what its scan gives.

        One that the bundle lacks the means to recompute is counted, and is not a problem.
        """
        duration_s = (reading.end - reading.start).total_seconds()
        sampled_s = duration_s if _is_current_sample(reading) else 0.0
        self.readings += 1
        self._sampled_s += sampled_s

        reason = self._why_not_recomputable(reading)
        if reason:
            self.not_recomputed[reason] += 1
            return []
        try:
            result = self._analyze(reading)
        except InputError as error:
            return [f"cannot be recomputed: {error}"]

        self.recomputed += 1
        self._recomputed_s += sampled_s
        self.software_versions.add(reading.software_version or SOFTWARE_VERSION)
        return list(_compare_reading(reading, result))

    def _why_not_recomputable(self, reading: Reading) -> str | None:
        members = self._bundle.manifest.sha256
        if reading.method_version is None:
            return "the vendor's own result"
        if scan_member(reading.instrument, reading.scan_id) not in members:
            return "scan missing from the archive" if reading.archived else "scan not archived"
        background_id = reading.background_id
        if background_id and scan_member(reading.instrument, background_id) not in members:
            return "background missing from the archive"
        if method_member(reading.method_version) not in members:
            return "method version missing"
        return None

    def _analyze(self, reading: Reading) -> Result:
        """Run the analyzer's own code on the reading's scan, with the reading's method version."""
        version = reading.method_version
        assert version is not None
        scan = self._load_scan(reading.instrument, reading.scan_id)
        background = self._background(version, scan.instrument, scan.background_id)
        result, _ = analyze_scan(self._analyzer(version), scan, background)
        return result

    def _load_scan(self, instrument: str, scan_id: str) -> Scan:
        return Scan.decode(self._bundle.read(scan_member(instrument, scan_id)))

    def _load_analyzer(self, version: str) -> Analyzer:
        method = Method.from_bytes(self._bundle.read(method_member(version)))
        # A version is a hash of the method's content, so an edited method has another.
        if method.version != version:
            raise InputError(f"method version {version} holds version {method.version}")
        return Analyzer(method)

    def _load_background(
        self, version: str, instrument: str, scan_id: str | None
    ) -> Background | None:
        analyzer = self._analyzer(version)
        if scan_id is None or analyzer.method.definition.analysis.background == "self":
            return None
        return analyzer.prepare_background(self._load_scan(instrument, scan_id).measurement())


def _compare_reading(reading: Reading, result: Result) -> Iterator[str]:
    """Find where a stated reading differs from the recomputed result."""
    for field in _COPIED_FROM_THE_SCAN:
        stated = getattr(reading, field)
        recomputed = getattr(result, field)
        if stated != recomputed:
            yield f"its {field} is {stated}, and its scan's is {recomputed}"

    yield from _compare_flags("its flags", reading.flags, result.flags)
    if reading.scan_flags is not None:  # 0.1.0 did not state them
        yield from _compare_flags("its scan_flags", reading.scan_flags, result.shared_flags)

    gases = {_stored_name(name): value for name, value in result.gases.items()}
    if gases.keys() != reading.gases.keys():
        yield f"it has {', '.join(reading.gases)}, and its method has {', '.join(gases)}"
        return
    for gas, value in reading.gases.items():
        yield from _compare_gas(gas, value, gases[gas])


def _stored_name(name: str) -> str:
    """A reading has a known gas under its usual name, however the method spells it."""
    gas = find_gas(name)
    return gas.name if gas else name


def _compare_gas(gas: str, stated: GasValue, recomputed: GasReading) -> Iterator[str]:
    allowed_ppm = _PPM_TOLERANCE_OF_NOISE * _noise_ppm(recomputed)
    allowed_ppm += _PPM_TOLERANCE_OF_VALUE * abs(recomputed.ppm)
    if not _within(stated.raw_ppm, recomputed.ppm, allowed_ppm):
        yield f"{gas} is {stated.raw_ppm:.9g} ppm, and its scan gives {recomputed.ppm:.9g}"
        return
    yield from _compare_flags(f"the flags of {gas}", stated.flags, recomputed.flags)

    if stated.calibration is not None:
        return  # its stated uncertainties have been scaled, and the raw ones are not in the bundle
    same_noise = math.isclose(
        stated.sigma_ppm or 0.0,
        recomputed.sigma_ppm or 0.0,
        rel_tol=_NOISE_TOLERANCE,
        abs_tol=_NEGLIGIBLE_NOISE_PPM,
    )
    if not same_noise:
        yield (
            f"the noise of {gas} is {stated.sigma_ppm} ppm, "
            f"and its scan gives {recomputed.sigma_ppm}"
        )
    # It is partly a difference of two fits, so rounding moves it as far as it moves a reading.
    same_model = math.isclose(
        stated.model_sigma_ppm or 0.0,
        recomputed.model_sigma_ppm or 0.0,
        rel_tol=_NOISE_TOLERANCE,
        abs_tol=allowed_ppm,
    )
    if not same_model:
        yield (
            f"the model's uncertainty of {gas} is {stated.model_sigma_ppm} ppm, "
            f"and its scan gives {recomputed.model_sigma_ppm}"
        )


def _noise_ppm(gas: GasReading) -> float:
    """The fit's own noise. A saturated gas's `sigma_ppm` says only that it has no bound."""
    noise_ppm = gas.sigma_ppm or 0.0
    if gas.detection_limit_ppm is None:
        return noise_ppm
    return min(noise_ppm, gas.detection_limit_ppm / DETECTION_SIGMAS)


def _compare_flags(whose: str, stated: Sequence[str], recomputed: Sequence[str]) -> Iterator[str]:
    if set(stated) != set(recomputed):
        yield f"{whose} are {sorted(stated)}, and its scan gives {sorted(recomputed)}"


def _within(first: float, second: float, allowed: float) -> bool:
    """Whether two numbers agree. One that is not a number agrees with nothing."""
    return abs(first - second) <= allowed


# 4. The masses


class _Amounts:
    """Adds up the moles of each gas at each point: concentration × flow × time.

    Only the time inside the bundle's period counts, and no instant counts twice at a point. Where
    readings overlap, it belongs to the one that began first, or of those, that ended first. An
    invalid concentration adds nothing, but its reading still takes its time.
    """

    def __init__(self, start: datetime, end: datetime) -> None:
        self._start = start
        self._end = end
        # By point: the readings that share its latest start, which cannot be put in order of their
        # ends until all have come.
        self._waiting: dict[str, list[BundleEntry]] = defaultdict(list)
        self._counted_until: dict[str, datetime] = {}
        # By point and gas: the sum, and the sum without signs, which sets the scale of rounding.
        self._net_mol: dict[tuple[str, str], float] = defaultdict(float)
        self._gross_mol: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, entry: BundleEntry) -> None:
        """Take the next reading. They must come in order of their starts."""
        reading = entry.reading
        if not reading.point or not _is_current_sample(reading):
            return
        waiting = self._waiting[reading.point]
        if waiting and waiting[0].reading.start != reading.start:
            self._count_waiting(reading.point)
        self._waiting[reading.point].append(entry)

    def finish(self) -> None:
        """Count the last readings. The sums are whole only after this."""
        for point in list(self._waiting):
            self._count_waiting(point)

    def _count_waiting(self, point: str) -> None:
        for entry in sorted(self._waiting.pop(point), key=lambda entry: entry.reading.end):
            self._count(point, entry)

    def _count(self, point: str, entry: BundleEntry) -> None:
        reading = entry.reading
        counted_until = self._counted_until.get(point, self._start)
        start = max(reading.start, counted_until)
        end = min(reading.end, self._end)
        seconds = max((end - start).total_seconds(), 0.0)
        self._counted_until[point] = max(counted_until, reading.end)

        for gas, value in reading.gases.items():
            flow_mol_per_s = flow_of_gas(gas, entry.flow_mol_per_s, entry.water_flow_mol_per_s)
            if flow_mol_per_s and value.validity != "invalid":
                mol = 1e-6 * value.ppm * flow_mol_per_s * seconds
                self._net_mol[point, gas] += mol
                self._gross_mol[point, gas] += abs(mol)

    def points_and_gases(self) -> list[tuple[str, str]]:
        """Each point and gas to which some reading added an amount."""
        return sorted(key for key, mol in self._gross_mol.items() if mol)

    def net_kg(self, mass: Mass) -> float:
        """What the readings give for the point and gas of a stated mass."""
        return mass.molar_mass_g_per_mol / 1000 * self._net_mol[mass.point, mass.gas]

    def gross_kg(self, mass: Mass) -> float:
        """The same, with negative readings counted as positive."""
        return mass.molar_mass_g_per_mol / 1000 * self._gross_mol[mass.point, mass.gas]


def _check_masses(masses: list[Mass], amounts: _Amounts) -> Iterator[str]:
    """Find masses that were left out, and those that the readings do not add up to."""
    stated = {(mass.point, mass.gas) for mass in masses}
    for point, gas in amounts.points_and_gases():
        # A gas that fabtir does not know may have no molar mass, and so no mass to state.
        if (point, gas) not in stated and find_gas(gas):
            yield f"{gas} at {point} has readings, but no stated mass"

    for mass in masses:
        net_kg = amounts.net_kg(mass)
        allowed_kg = _MASS_TOLERANCE * amounts.gross_kg(mass) + _NEGLIGIBLE_KG
        if not _within(net_kg, mass.measured_kg, allowed_kg):
            yield (
                f"{mass.gas} at {mass.point}: "
                f"the readings give {net_kg:.9g} kg, not {mass.measured_kg:.9g}"
            )
