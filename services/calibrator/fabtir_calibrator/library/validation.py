"""Tries a method on simulated spectra, as in section 2.1.5 of the SEMATECH protocol."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fabtir.analysis import FLAGS, Analysis, Analyzer
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.messages.checks import Figure
from fabtir.messages.library import Finding
from fabtir.messages.versions import Validation
from fabtir.methods import Method
from fabtir.site.quality import ValidationRules
from fabtir.spectroscopy.data import Cell, Optics
from fabtir.spectroscopy.signal.transform import complete
from fabtir.text.wording import one_of
from fabtir_calibrator.figures import figure, near

# For each gas, the least concentration of interest and the most expected, in ppm.
RangesByGas = Mapping[str, tuple[float, float]]

_LEVELS = 5  # across each gas's range. Each costs one analysis, and more would find a narrower bend
_CTS_SHARE = 0.2  # of its cylinder's concentration, in the mixture, as the protocol says
_MIXTURE_SIGMAS = 3  # the noise that a reading of the mixture is allowed
_LEAST_PPM = 1e-9  # above zero, since the levels are spaced by equal ratios
_PURE_GAS_PPM = 1e6

# What is assumed where nothing is stated. The report says which assumptions were made.
_ASSUMED_OPD_CM = 1.0  # a resolution of 1 cm-1
_ASSUMED_ABSORBANCE = 0.1  # the peak at the top of a range: well above noise, and far from black
_ASSUMED_MOST_PPM = 20_000.0  # a gas that hardly absorbs would otherwise fill the mixture
_ASSUMED_MOST_TO_LEAST = 100  # a range covers two decades,
_ASSUMED_SIGMAS = 10  # unless its bottom would then be nearer the noise than this
# The search for that peak. A transmittance is kept within these, so that each round's step is
# finite, and several rounds are needed because a peak is not in proportion to the concentration.
_SEARCH_TRANSMITTANCES = (1e-6, 1 - 1e-5)
_SEARCH_ROUNDS = 5


class _Level(NamedTuple):
    """A spectrum of one gas alone, with no noise, and what the method makes of it."""

    true_ppm: float
    analysis: Analysis


class ValidationTrial:
    """One method on one instrument's cell and optics, to be tried on simulated spectra.

    `optics` is what the scans bring, and takes the place of the method's own as it does for them.
    """

    def __init__(self, method: Method, cell: Cell, optics: Optics, rules: ValidationRules) -> None:
        definition = method.definition
        optics = complete(optics, definition.instrument.optics)
        max_opd_cm = optics.max_opd_cm or _ASSUMED_OPD_CM
        line_shape = {"max_opd_cm": max_opd_cm, "apodization": optics.apodization}
        instrument = definition.instrument.model_copy(update=line_shape)
        on_instrument = definition.model_copy(update={"instrument": instrument})

        resolution = f"{1 / max_opd_cm:.3g} cm-1"
        if not optics.max_opd_cm:
            resolution += " (assumed)"
        self._conditions = (
            f"simulated at {resolution}, "
            f"{cell.path_m} m, {cell.temperature_k} K, {cell.pressure_kpa} kPa"
        )
        self._version = method.version
        self._analyzer = Analyzer(Method(on_instrument, method.references))
        self._gases = method.gases
        self._cell = cell
        self._rules = rules
        self._noise_rms = definition.analysis.noise_rms or rules.noise_absorbance

    def run(
        self,
        stated: RangesByGas,
        cts_ppm: Mapping[str, float],
        audit: Sequence[Finding],
        at: datetime,
    ) -> Validation:
        """Test cross-talk, linearity and the worst-case mixture.

        A gas with no stated range gets an assumed one, and the report says so. It passes only if
        every figure does, and no finding fails, those of the references' `audit` included.
        """
        self._check(stated)
        most_ppm = {
            gas: stated[gas][1] if gas in stated else self._assume_most(gas) for gas in self._gases
        }
        mixture_ppm = most_ppm | self._cts_in_mixture(cts_ppm)
        mixture = self._read(mixture_ppm, self._noise_rms)

        ranges = {}
        cross_talk = {}
        linearity = {}
        for gas in self._gases:
            sigma_ppm = mixture.gases[gas].sigma_ppm
            ranges[gas] = stated.get(gas) or _assume_range(most_ppm[gas], sigma_ppm)
            levels = self._levels(gas, *ranges[gas])
            at_its_most = levels[-1].analysis
            cross_talk[gas] = {other: at_its_most.gases[other].ppm for other in self._gases}
            linearity[gas] = tuple(
                (level.true_ppm, level.analysis.gases[gas].ppm) for level in levels
            )

        figures = list(self._selectivity(ranges, cross_talk))
        figures += [self._linearity(gas, pairs) for gas, pairs in linearity.items()]
        figures += [self._mixture(gas, ppm, mixture) for gas, ppm in mixture_ppm.items()]
        findings = [*audit, *self._findings(stated, mixture)]
        figures_pass = all(figure.passed for figure in figures)
        findings_pass = all(finding.passed is not False for finding in findings)
        return Validation(
            version=self._version,
            at=at,
            passed=figures_pass and findings_pass,
            range_ppm=ranges,
            cross_talk_ppm=cross_talk,
            linearity_ppm=linearity,
            figures=tuple(figures),
            findings=tuple(findings),
        )

    def _check(self, stated: RangesByGas) -> None:
        for gas, (least_ppm, most_ppm) in stated.items():
            if gas not in self._gases:
                raise InputError(f"the method has no gas {gas!r}; {one_of(gas, self._gases)}")
            if not _LEAST_PPM <= least_ppm < most_ppm <= _PURE_GAS_PPM:
                raise InputError(
                    f"the range of {gas}, {least_ppm:g} to {most_ppm:g} ppm, "
                    "must rise from above 0 to at most 1e6"
                )

    def _read(self, ppm: Mapping[str, float], noise_rms: float = 0.0) -> Analysis:
        """Simulate a spectrum of these gases, and analyse it."""
        spectrum = self._analyzer.synthesize(ppm, self._cell, noise_rms)
        return self._analyzer.analyze(spectrum, cell=self._cell)

    def _levels(self, gas: str, least_ppm: float, most_ppm: float) -> list[_Level]:
        levels_ppm = np.geomspace(least_ppm, most_ppm, _LEVELS).tolist()
        return [_Level(ppm, self._read({gas: ppm})) for ppm in levels_ppm]

    def _cts_in_mixture(self, cts_ppm: Mapping[str, float]) -> dict[str, float]:
        """The mixture's share of each standard that the method measures, under its name for it."""
        in_mixture = {}
        for gas in self._gases:
            for name, ppm in cts_ppm.items():
                if same_gas(gas, name):
                    in_mixture[gas] = _CTS_SHARE * ppm
        return in_mixture

    def _assume_most(self, gas: str) -> float:
        """The concentration at which the gas's highest peak has the assumed absorbance."""
        ppm = 1.0
        for _ in range(_SEARCH_ROUNDS):
            transmittance = self._analyzer.synthesize({gas: ppm}, self._cell).values
            darkest = np.clip(float(transmittance.min()), *_SEARCH_TRANSMITTANCES)
            peak = float(-np.log10(darkest))
            ppm = min(ppm * _ASSUMED_ABSORBANCE / peak, _ASSUMED_MOST_PPM)
        return _to_two_digits(ppm)

    def _selectivity(
        self, ranges: RangesByGas, cross_talk: Mapping[str, Mapping[str, float]]
    ) -> Iterator[Figure]:
        """With any other gas at its most, a gas's reading and uncertainty stay below its least."""
        noisy = {
            gas: self._read({gas: most_ppm}, self._noise_rms)
            for gas, (_, most_ppm) in ranges.items()
        }
        for gas, (least_ppm, _) in ranges.items():
            others = [other for other in ranges if other != gas]
            if not others:
                continue
            worst_ppm = max((cross_talk[other][gas] for other in others), key=abs)
            yield near("cross-talk", worst_ppm, 0, least_ppm, "ppm", gas=gas)
            sigma_ppm = max(noisy[other].gases[gas].sigma_ppm for other in others)
            yield figure("uncertainty", sigma_ppm, "ppm", gas=gas, high=least_ppm)

    def _linearity(self, gas: str, pairs: Sequence[tuple[float, float]]) -> Figure:
        worst = max((read_ppm / true_ppm - 1 for true_ppm, read_ppm in pairs), key=abs)
        tolerance = self._rules.linearity_tolerance
        return near("linearity", 100 * worst, 0, 100 * tolerance, "%", gas=gas)

    def _mixture(self, gas: str, true_ppm: float, mixture: Analysis) -> Figure:
        reading = mixture.gases[gas]
        margin_ppm = _MIXTURE_SIGMAS * reading.sigma_ppm + self._rules.mixture_tolerance * true_ppm
        return near("mixture", reading.ppm, true_ppm, margin_ppm, "ppm", gas=gas)

    def _findings(self, stated: RangesByGas, mixture: Analysis) -> Iterator[Finding]:
        """A failure for each flag on the mixture, and notes on what was simulated and assumed."""
        for flag in mixture.flags:
            yield Finding(rule="mixture", passed=False, detail=FLAGS[flag])
        yield Finding(rule="conditions", passed=None, detail=self._conditions)
        assumed = ", ".join(gas for gas in self._gases if gas not in stated)
        if assumed:
            detail = f"the range of {assumed} is assumed; state `range_ppm` to test what you expect"
            yield Finding(rule="range", passed=None, detail=detail)


def _assume_range(most_ppm: float, sigma_ppm: float) -> tuple[float, float]:
    least_ppm = max(most_ppm / _ASSUMED_MOST_TO_LEAST, _ASSUMED_SIGMAS * sigma_ppm)
    least_ppm = min(least_ppm, most_ppm / 2)  # so that even a noisy gas has a range to test
    return _to_two_digits(least_ppm), most_ppm


def _to_two_digits(value: float) -> float:
    return float(f"{value:.2g}")
