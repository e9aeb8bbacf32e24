"""Tries a method on simulated spectra, as in section 2.1.5 of the SEMATECH protocol."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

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

RangesByGas = Mapping[str, tuple[float, float]]

_LEVELS = 5
_CTS_SHARE = 0.2
_ASSUMED_ABSORBANCE = 0.1
_ASSUMED_MOST_PPM = 20_000.0
_ASSUMED_OPD_CM = 1.0
_ASSUMED_SPAN = 100
_ASSUMED_SIGMAS = 10


class ValidationTrial:
    def __init__(self, method: Method, cell: Cell, optics: Optics, rules: ValidationRules) -> None:
        """`optics` is what the scans bring, and takes the place of the method's own as it does for them."""
        self._version, definition = method.version, method.definition
        optics = complete(optics, definition.instrument.optics)
        shape = {
            "max_opd_cm": optics.max_opd_cm or _ASSUMED_OPD_CM,
            "apodization": optics.apodization,
        }
        instrument = definition.instrument.model_copy(update=shape)
        method = Method(definition.model_copy(update={"instrument": instrument}), method.references)
        resolution = f"{1 / (optics.max_opd_cm or _ASSUMED_OPD_CM):.3g} cm-1" + " (assumed)" * (
            not optics.max_opd_cm
        )
        self._conditions = f"simulated at {resolution}, {cell.path_m} m, {cell.temperature_k} K, {cell.pressure_kpa} kPa"
        self._analyzer, self._gases, self._cell, self._rules = (
            Analyzer(method),
            method.gases,
            cell,
            rules,
        )
        self._noise = definition.analysis.noise_rms or rules.noise_absorbance

    def run(
        self,
        stated: RangesByGas,
        cts_ppm: Mapping[str, float],
        audit: Sequence[Finding],
        at: datetime,
    ) -> Validation:
        """A gas with no stated range gets an assumed one, and the report says so."""
        self._check(stated)
        most = {
            gas: stated[gas][1] if gas in stated else self._assume_most(gas) for gas in self._gases
        }
        cts = {
            gas: _CTS_SHARE * ppm
            for gas in most
            for name, ppm in cts_ppm.items()
            if same_gas(gas, name)
        }
        mixture = self._read(most | cts, self._noise)
        ranges = {
            gas: stated.get(gas) or _assume_range(most[gas], mixture.gases[gas].sigma_ppm)
            for gas in most
        }
        ladders = {
            gas: [
                (ppm, self._read({gas: ppm}))
                for ppm in np.geomspace(*ranges[gas], _LEVELS).tolist()
            ]
            for gas in most
        }
        cross_talk = {
            gas: {other: ladders[gas][-1][1].gases[other].ppm for other in most} for gas in most
        }
        linearity = {
            gas: tuple((ppm, read.gases[gas].ppm) for ppm, read in ladders[gas]) for gas in most
        }
        figures = [
            *self._selectivity(ranges, cross_talk),
            *(self._linearity(gas, pairs) for gas, pairs in linearity.items()),
            *(self._mixture(gas, ppm, mixture) for gas, ppm in (most | cts).items()),
        ]
        findings = [
            *audit,
            *(Finding(rule="mixture", passed=False, detail=FLAGS[flag]) for flag in mixture.flags),
        ]
        findings.append(Finding(rule="conditions", passed=None, detail=self._conditions))
        if assumed := [gas for gas in most if gas not in stated]:
            detail = f"the range of {', '.join(assumed)} is assumed; state `range_ppm` to test what you expect"
            findings.append(Finding(rule="range", passed=None, detail=detail))
        return Validation(
            version=self._version,
            at=at,
            passed=all(figure.passed for figure in figures)
            and all(one.passed is not False for one in findings),
            range_ppm=ranges,
            cross_talk_ppm=cross_talk,
            linearity_ppm=linearity,
            figures=tuple(figures),
            findings=tuple(findings),
        )

    def _check(self, stated: RangesByGas) -> None:
        for gas, (least, most) in stated.items():
            if gas not in self._gases:
                raise InputError(f"the method has no gas {gas!r}; {one_of(gas, self._gases)}")
            if not 1e-9 <= least < most <= 1e6:
                raise InputError(
                    f"the range of {gas}, {least:g} to {most:g} ppm, must rise from above 0 to at most 1e6"
                )

    def _read(self, ppm: Mapping[str, float], noise: float = 0.0) -> Analysis:
        return self._analyzer.analyze(
            self._analyzer.synthesize(ppm, self._cell, noise), cell=self._cell
        )

    def _assume_most(self, gas: str) -> float:
        ppm = 1.0
        for _ in range(5):
            darkest = float(self._analyzer.synthesize({gas: ppm}, self._cell).values.min())
            peak = -np.log10(np.clip(darkest, 1e-6, 1 - 1e-5))
            ppm = min(ppm * _ASSUMED_ABSORBANCE / float(peak), _ASSUMED_MOST_PPM)
        return float(f"{ppm:.2g}")

    def _selectivity(
        self, ranges: RangesByGas, cross_talk: Mapping[str, Mapping[str, float]]
    ) -> Iterator[Figure]:
        """With any one other gas at its most, a gas's reading and uncertainty stay below its least of interest."""
        noisy = {gas: self._read({gas: most}, self._noise) for gas, (_, most) in ranges.items()}
        for gas, (least, _) in ranges.items():
            if others := [other for other in ranges if other != gas]:
                worst = max((cross_talk[other][gas] for other in others), key=abs)
                yield near("cross-talk", worst, 0, least, "ppm", gas=gas)
                sigma = max(noisy[other].gases[gas].sigma_ppm for other in others)
                yield figure("uncertainty", sigma, "ppm", gas=gas, high=least)

    def _linearity(self, gas: str, pairs: Sequence[tuple[float, float]]) -> Figure:
        worst = max((read / true - 1 for true, read in pairs), key=abs)
        return near(
            "linearity", 100 * worst, 0, 100 * self._rules.linearity_tolerance, "%", gas=gas
        )

    def _mixture(self, gas: str, true_ppm: float, mixture: Analysis) -> Figure:
        read = mixture.gases[gas]
        margin = 3 * read.sigma_ppm + self._rules.mixture_tolerance * true_ppm
        return near("mixture", read.ppm, true_ppm, margin, "ppm", gas=gas)


def _assume_range(most_ppm: float, sigma_ppm: float) -> tuple[float, float]:
    least = min(max(most_ppm / _ASSUMED_SPAN, _ASSUMED_SIGMAS * sigma_ppm), most_ppm / 2)
    return float(f"{least:.2g}"), most_ppm
