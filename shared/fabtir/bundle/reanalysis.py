"""Checks each reading of a bundle against what its archived scan gives."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

from fabtir.analysis import Analyzer, Background
from fabtir.analysis.pipeline import SOFTWARE_VERSION, analyze_scan
from fabtir.analysis.verdict import DETECTION_SIGMAS
from fabtir.api.readings import GasValue, Reading
from fabtir.bundle.format import (
    Bundle,
    compact_member,
    is_current_sample,
    method_member,
    scan_member,
)
from fabtir.compact import restored
from fabtir.errors import InputError
from fabtir.gases import find_gas
from fabtir.messages.results import FROM_COMPACT, GasReading, Result
from fabtir.messages.scans import CompactScan, Scan
from fabtir.methods import Method

# Another processor rounds differently, which moves a fit by a small part of its noise. So a
# recomputed concentration may differ by the sum of the first two, and its noise by the third.
_PPM_TOLERANCE_OF_NOISE = 0.05
_PPM_TOLERANCE_OF_VALUE = 1e-5
_NOISE_TOLERANCE = 0.01
_NEGLIGIBLE_NOISE_PPM = 1e-20  # a share of zero would allow nothing
# The compact form moves a fit by 0.3 of its noise, rms. This is seven times that, so that no
# honest reading of a bundle's many fails.
_COMPACT_TOLERANCE_OF_SIGMA = 2.0
# Only one of the two may have had a second fit, so the stated model's uncertainty counts too. It
# counts up to this many times the noise, so that a reading cannot allow itself any value.
_MAX_STATED_MODEL_OF_NOISE = 5.0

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


class Reanalysis:
    """Analyses the archived scans again, and counts how many of the readings that covers."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._analyzer = functools.lru_cache(_CACHED_ANALYZERS)(self._load_analyzer)
        self._background = functools.lru_cache(_CACHED_BACKGROUNDS)(self._load_background)
        self._sampled_s = 0.0
        self._recomputed_s = 0.0
        self.readings = 0
        self.recomputed = 0
        self.compact = 0  # of those, the readings that were held to the compact form's tolerance
        self.other_flags = 0  # of these, the ones that came out with other flags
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
        sampled_s = duration_s if is_current_sample(reading) else 0.0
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
        if self._has_full_scan(reading) and FROM_COMPACT not in reading.diagnostics:
            return [*_compare_copies(reading, result), *_compare_closely(reading, result)]
        # A scan near a limit may fall on its other side, so flags are counted and fail nothing.
        self.compact += 1
        self.other_flags += set(reading.flags) != set(result.flags)
        return [*_compare_copies(reading, result), *_compare_within_noise(reading, result)]

    def notes(self) -> Iterator[str]:
        """What an auditor should know of the compact scans."""
        if self.compact:
            yield (
                f"{self.compact} readings rest on compact scans. Their concentrations are held to "
                f"{_COMPACT_TOLERANCE_OF_SIGMA:g} standard deviations, and their uncertainties are "
                f"taken as stated; {self.other_flags} came out with other flags."
            )
        if self._bundle.manifest.compact_left_out:
            yield "The period is too long to hold compact scans. A shorter one's bundle has them."

    def _has_full_scan(self, reading: Reading) -> bool:
        return scan_member(reading.instrument, reading.scan_id) in self._bundle.manifest.sha256

    def _why_not_recomputable(self, reading: Reading) -> str | None:
        members = self._bundle.manifest.sha256
        if reading.method_version is None:
            return "the vendor's own result"
        has_compact_scan = compact_member(reading.instrument, reading.scan_id) in members
        if not (has_compact_scan or self._has_full_scan(reading)):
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
        if self._has_full_scan(reading):
            scan = self._load_scan(reading.instrument, reading.scan_id)
        else:
            data = self._bundle.read(compact_member(reading.instrument, reading.scan_id))
            scan = restored(CompactScan.decode(data))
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


def _compare_copies(reading: Reading, result: Result) -> Iterator[str]:
    """Find where a reading differs from its scan and its method in what no fit decides."""
    for field in _COPIED_FROM_THE_SCAN:
        stated = getattr(reading, field)
        recomputed = getattr(result, field)
        if stated != recomputed:
            yield f"its {field} is {stated}, and its scan's is {recomputed}"

    gases = _by_stored_name(result)
    if gases.keys() != reading.gases.keys():
        yield f"it has {', '.join(reading.gases)}, and its method has {', '.join(gases)}"


def _compare_closely(reading: Reading, result: Result) -> Iterator[str]:
    """Find where a reading differs from another fit of the very same samples."""
    yield from _compare_flags("its flags", reading.flags, result.flags)
    if reading.scan_flags is not None:  # 0.1.0 did not state them
        yield from _compare_flags("its scan_flags", reading.scan_flags, result.shared_flags)

    for gas, recomputed in _by_stored_name(result).items():
        if gas in reading.gases:
            yield from _compare_gas(gas, reading.gases[gas], recomputed)


def _compare_within_noise(reading: Reading, result: Result) -> Iterator[str]:
    """Find concentrations that are further off than the compact form can put them."""
    for gas, recomputed in _by_stored_name(result).items():
        if gas not in reading.gases:
            continue
        noise_ppm = _noise_ppm(recomputed)
        stated_model_ppm = reading.gases[gas].model_sigma_ppm or 0.0
        stated_model_ppm = min(_MAX_STATED_MODEL_OF_NOISE * noise_ppm, stated_model_ppm)
        sigma_ppm = math.hypot(noise_ppm, max(recomputed.model_sigma_ppm or 0.0, stated_model_ppm))
        allowed_ppm = _COMPACT_TOLERANCE_OF_SIGMA * sigma_ppm
        allowed_ppm += _PPM_TOLERANCE_OF_VALUE * abs(recomputed.ppm)
        stated_ppm = reading.gases[gas].raw_ppm
        if not abs(stated_ppm - recomputed.ppm) <= allowed_ppm:
            yield f"{gas} is {stated_ppm:.9g} ppm, and its compact scan gives {recomputed.ppm:.9g}"


def _by_stored_name(result: Result) -> dict[str, GasReading]:
    return {_stored_name(name): value for name, value in result.gases.items()}


def _stored_name(name: str) -> str:
    """A reading has a known gas under its usual name, however the method spells it."""
    gas = find_gas(name)
    return gas.name if gas else name


def _compare_gas(gas: str, stated: GasValue, recomputed: GasReading) -> Iterator[str]:
    allowed_ppm = _PPM_TOLERANCE_OF_NOISE * _noise_ppm(recomputed)
    allowed_ppm += _PPM_TOLERANCE_OF_VALUE * abs(recomputed.ppm)
    agrees = abs(stated.raw_ppm - recomputed.ppm) <= allowed_ppm  # never, if one is not a number
    if not agrees:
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
