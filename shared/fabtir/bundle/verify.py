"""Checks a bundle with no server: its checksums, each archived scan's result, and the measured mass."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime

from pydantic import Field

from fabtir.analysis import Analyzer, Background
from fabtir.analysis.pipeline import SOFTWARE_VERSION, analyze_scan
from fabtir.api.readings import Reading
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
from fabtir.gases import find_gas
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.methods import Method

MAX_PROBLEMS = 100
# Another processor rounds differently, which moves a fit by a small part of its noise.
_TOLERANCE_SIGMAS, _TOLERANCE = 0.05, 1e-5
_SIGMA_TOLERANCE = 0.01
_MASS_TOLERANCE = 1e-9
_FROM_THE_SCAN = (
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

_Moles = defaultdict[tuple[str, str], float]  # by point and gas


class CheckedMass(Mass):
    recomputed_kg: float


class Verification(Answer):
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
    """`pages` stands in for `bundle.pages`, so that a caller can show progress."""
    report = Verification(digest=bundle.digest)
    for problem in _Verifier(bundle, report).problems(
        expected_digest, bundle.pages if pages is None else pages
    ):
        report.problem_count += 1
        if len(report.problems) < MAX_PROBLEMS:
            report.problems.append(problem)
    report.passed = not report.problem_count
    if expected_digest is None:
        report.notes.append(
            "No digest was given. Only the one in the site's audit log shows that this is its bundle."
        )
    return report


class _Verifier:
    def __init__(self, bundle: Bundle, report: Verification) -> None:
        self._bundle, self._report, self._members = bundle, report, bundle.manifest.sha256
        self._analyzer = functools.lru_cache(8)(self._load_analyzer)
        self._background = functools.lru_cache(1024)(self._load_background)
        self._scales = _Scales(bundle.manifest.start, bundle.manifest.end)
        self._sample_s = self._recomputed_s = 0.0
        self._software: set[str] = set()

    def problems(self, expected_digest: str | None, pages: Iterable[str]) -> Iterator[str]:
        if expected_digest is not None and expected_digest.lower() != self._bundle.digest:
            yield f"the bundle's digest is {self._bundle.digest}, not the one that was given"
        yield from self._checksums()
        for page in pages:
            try:
                entries = self._bundle.entries(page)
            except InputError as error:
                yield str(error)
                continue
            for entry in entries:
                name = f"{entry.reading.instrument}/{entry.reading.scan_id} revision {entry.reading.revision}"
                yield from (
                    f"{name}: {problem}"
                    for problem in (*_arithmetic(entry), *self._recompute(entry.reading))
                )
                self._scales.add(entry)
        yield from self._masses()
        self._report.recomputed_share = (
            self._recomputed_s / self._sample_s if self._sample_s else None
        )
        if others := ", ".join(sorted(self._software - {SOFTWARE_VERSION})):
            self._report.notes.append(
                f"Results were made by fabtir {others}, and recomputed by {SOFTWARE_VERSION}."
            )

    def _checksums(self) -> Iterator[str]:
        for name, count in Counter(self._bundle.names).items():
            if count > 1 or (
                name != MANIFEST and name not in self._members and not name.endswith("/")
            ):
                yield f"{name} was added"
        for name, expected in self._members.items():
            try:
                if digest(self._bundle.read(name)) != expected:
                    yield f"{name} was changed"
            except InputError as error:
                yield str(error)

    def _recompute(self, reading: Reading) -> Iterator[str]:
        report = self._report
        seconds = (reading.end - reading.start).total_seconds() if _counts(reading) else 0.0
        report.readings += 1
        self._sample_s += seconds
        if lack := self._lack(reading):
            report.not_recomputed[lack] = report.not_recomputed.get(lack, 0) + 1
            return
        version = reading.method_version or ""
        try:
            scan = Scan.decode(self._bundle.read(scan_member(reading.instrument, reading.scan_id)))
            background = self._background(version, scan.instrument, scan.background_id)
            result, _ = analyze_scan(self._analyzer(version), scan, background)
        except InputError as error:
            yield f"cannot be recomputed: {error}"
            return
        report.recomputed += 1
        self._recomputed_s += seconds
        self._software.add(reading.software_version or SOFTWARE_VERSION)
        yield from _differences(reading, result)

    def _lack(self, reading: Reading) -> str | None:
        if reading.method_version is None:
            return "the vendor's own result"
        if scan_member(reading.instrument, reading.scan_id) not in self._members:
            return "scan missing from the archive" if reading.archived else "scan not archived"
        if (
            reading.background_id
            and scan_member(reading.instrument, reading.background_id) not in self._members
        ):
            return "background missing from the archive"
        return (
            None
            if method_member(reading.method_version) in self._members
            else "method version missing"
        )

    def _load_analyzer(self, version: str) -> Analyzer:
        method = Method.from_bytes(self._bundle.read(method_member(version)))
        if method.version != version:
            raise InputError(f"method version {version} holds version {method.version}")
        return Analyzer(method)

    def _load_background(
        self, version: str, instrument: str, scan_id: str | None
    ) -> Background | None:
        analyzer = self._analyzer(version)
        if scan_id is None or analyzer.method.definition.analysis.background == "self":
            return None
        scan = Scan.decode(self._bundle.read(scan_member(instrument, scan_id)))
        return analyzer.prepare_background(scan.measurement())

    def _masses(self) -> Iterator[str]:
        net_mol, gross_mol = self._scales.finish()
        stated = {(mass.point, mass.gas) for mass in self._bundle.manifest.masses}
        for point, gas in sorted(
            key for key, mol in gross_mol.items() if mol and key not in stated
        ):
            if find_gas(gas):  # any other may have no molar mass
                yield f"{gas} at {point} has readings, but no stated mass"
        for mass in self._bundle.manifest.masses:
            kg_per_mol = mass.molar_mass_g_per_mol / 1000
            net_kg, gross_kg = (
                kg_per_mol * moles[mass.point, mass.gas] for moles in (net_mol, gross_mol)
            )
            self._report.masses.append(CheckedMass(**dict(mass), recomputed_kg=net_kg))
            if not abs(net_kg - mass.measured_kg) <= _MASS_TOLERANCE * gross_kg + 1e-18:
                yield f"{mass.gas} at {mass.point}: the readings give {net_kg:.9g} kg, not {mass.measured_kg:.9g}"


class _Scales:
    """Adds up concentration × flow × time. Where readings overlap, each instant belongs to the one that began first."""

    def __init__(self, start: datetime, end: datetime) -> None:
        self._start, self._end = start, end
        self._waiting: dict[str, list[BundleEntry]] = defaultdict(
            list
        )  # of each point, those with the latest start
        self._covered_until: dict[str, datetime] = {}
        self._net_mol: _Moles = defaultdict(float)
        self._gross_mol: _Moles = defaultdict(float)

    def add(self, entry: BundleEntry) -> None:
        """In order of their starts."""
        if (point := entry.reading.point) and _counts(entry.reading):
            if (
                self._waiting[point]
                and self._waiting[point][0].reading.start != entry.reading.start
            ):
                self._weigh(point)
            self._waiting[point].append(entry)

    def finish(self) -> tuple[_Moles, _Moles]:
        """The sums, and the sums without signs, which set the scale of rounding."""
        for point in list(self._waiting):
            self._weigh(point)
        return self._net_mol, self._gross_mol

    def _weigh(self, point: str) -> None:
        for entry in sorted(self._waiting.pop(point, []), key=lambda entry: entry.reading.end):
            reading, covered = entry.reading, self._covered_until.get(point, self._start)
            seconds = max(
                (min(reading.end, self._end) - max(reading.start, covered)).total_seconds(), 0.0
            )
            self._covered_until[point] = max(covered, reading.end)
            for gas, value in reading.gases.items():
                if value.validity != "invalid":
                    mol = 1e-6 * value.ppm * (entry.flow_mol_per_s or 0.0) * seconds
                    self._net_mol[point, gas] += mol
                    self._gross_mol[point, gas] += abs(mol)


def _counts(reading: Reading) -> bool:
    return reading.purpose == "sample" and not reading.superseded


def _arithmetic(entry: BundleEntry) -> Iterator[str]:
    reading = entry.reading
    for gas, value in reading.gases.items():
        scale, offset_ppm = entry.spans.get(gas, (1.0, 0.0))
        if not math.isclose(value.ppm, scale * value.raw_ppm + offset_ppm, abs_tol=1e-12):
            yield f"{gas} is {value.ppm:.9g} ppm, which its raw value and its calibration do not give"
    if reading.flow is None or reading.flow.basis == reading.basis:
        stated = reading.flow.mol_per_s if reading.flow else 0.0
        if not math.isclose(entry.flow_mol_per_s or 0.0, stated, abs_tol=1e-20):
            yield "its molar flow is not that of its stated flow"


def _differences(reading: Reading, result: Result) -> Iterator[str]:
    for field in _FROM_THE_SCAN:
        if getattr(reading, field) != getattr(result, field):
            yield f"its {field} is {getattr(reading, field)}, and its scan's is {getattr(result, field)}"
    if set(reading.flags) != set(result.flags):
        yield f"its flags are {sorted(reading.flags)}, and its scan gives {sorted(result.flags)}"
    gases = {
        known.name if (known := find_gas(name)) else name: value
        for name, value in result.gases.items()
    }
    if gases.keys() != reading.gases.keys():
        yield f"it has {', '.join(reading.gases)}, and its method has {', '.join(gases)}"
        return
    for gas, value in reading.gases.items():
        fresh = gases[gas]
        allowed = _TOLERANCE_SIGMAS * (fresh.sigma_ppm or 0.0) + _TOLERANCE * abs(fresh.ppm)
        if not abs(value.raw_ppm - fresh.ppm) <= allowed:
            yield f"{gas} is {value.raw_ppm:.9g} ppm, and its scan gives {fresh.ppm:.9g}"
        elif value.calibration is None and not math.isclose(
            value.sigma_ppm or 0.0, fresh.sigma_ppm or 0.0, rel_tol=_SIGMA_TOLERANCE, abs_tol=1e-20
        ):
            yield f"the noise of {gas} is {value.sigma_ppm} ppm, and its scan gives {fresh.sigma_ppm}"
