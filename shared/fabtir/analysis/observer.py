"""Turns a scan of any kind into an observation, with the method's settings where the scan brings none."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir.spectroscopy.data import Grid, Interferogram, Measurement, Optics, Spectrum
from fabtir.spectroscopy.instrument.regions import Region
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal import beams, transformed
from fabtir.spectroscopy.signal.transform import DEFAULT_APODIZATION, complete

DEFAULT_REGION_PER_CM = (700.0, 4200.0)

Prepared = beams.BackgroundBeam | Spectrum | None


class Observer:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._instrument, self._settings = method.definition.instrument, method.definition.analysis
        self._optics, self._stated_regions = self._instrument.optics, method.definition.regions
        self.self_background = self._settings.background == "self"

    def prepare(self, background: Measurement) -> Prepared:
        if self.self_background:
            return None
        if isinstance(background, Spectrum):
            return background
        return beams.prepare(self._completed(background), self._regions)

    def observe(self, sample: Measurement, background: Prepared) -> Observation:
        if isinstance(sample, Spectrum):
            if isinstance(background, beams.BackgroundBeam) or (
                background and background.quantity != "single_beam"
            ):
                raise InputError(
                    "the scan does not fit its background: only the scan is a single-beam spectrum"
                )
            sigma_cm = self._settings.self_background_opd_cm if self.self_background else None
            sample = replace(sample, optics=complete(sample.optics, self._optics))
            return self._with_optics(
                transformed.observe(sample, background, self._regions, sigma_cm)
            )
        if self.self_background:
            return self.observe_alone(sample)
        if background is None:
            raise InputError(
                'the interferogram needs a background; give one, or set analysis.background = "self"'
            )
        if isinstance(background, Spectrum):
            raise InputError(
                "the scan does not fit its background: it is an interferogram, and that is a spectrum"
            )
        return self._with_optics(beams.observe(self._completed(sample), background))

    def observe_alone(self, sample: Interferogram) -> Observation:
        sigma_cm = self._settings.self_background_opd_cm
        return self._with_optics(
            beams.observe_alone(self._completed(sample), self._regions, sigma_cm)
        )

    @staticmethod
    def shows_lines(seen: Observation, depth: float) -> bool:
        """Whether the signal has narrow features deeper than `depth`, and than its noise."""
        steepest = (
            float(np.abs(np.diff(seen.signal - seen.reference)).max())
            * seen.points_per_resolution
            / 2
        )
        return steepest > max(depth * float(seen.reference.max()), 8 * (seen.dark_noise or 0.0))

    def blank(self) -> Spectrum:
        """A transmittance of 1 over the regions, as the method's instrument would give it."""
        max_opd_cm = self._optics.max_opd_cm
        if max_opd_cm is None:
            raise InputError(
                "a synthetic scan needs a resolution; set instrument.max_opd_cm in the method"
            )
        step = 0.48 / max_opd_cm
        top = max(high for _, high in self._stated_regions or [DEFAULT_REGION_PER_CM])
        wavenumber = step * np.arange(math.ceil(top / step) + 2)
        optics = Optics(
            max_opd_cm=max_opd_cm, apodization=self._optics.apodization or DEFAULT_APODIZATION
        )
        return Spectrum(wavenumber, np.ones(wavenumber.size), "transmittance", optics)

    def _completed(self, scan: Interferogram) -> Interferogram:
        return Interferogram(scan.samples, complete(scan.optics, self._optics))

    def _with_optics(self, seen: Observation) -> Observation:
        angle, loss = self._instrument.field_of_view_mrad, self._instrument.modulation_loss
        if not (angle or loss):
            return seen
        return replace(
            seen, shape=replace(seen.shape, field_of_view_mrad=angle, modulation_loss=loss)
        )

    def _regions(self, scan_axis: Grid) -> Sequence[Region]:
        if self._stated_regions:
            return self._stated_regions
        spans = [
            span for absorber in self._method.absorbers.values() for span in absorber.ranges_per_cm
        ]
        end = scan_axis.start_per_cm + scan_axis.step_per_cm * (scan_axis.size - 1)
        low = max(DEFAULT_REGION_PER_CM[0], scan_axis.start_per_cm, min(a for a, _ in spans))
        high = min(DEFAULT_REGION_PER_CM[1], end, max(b for _, b in spans))
        if low >= high:
            raise InputError(
                "the scan and the references share no part of 700-4200 cm-1; set analysis.regions"
            )
        return [(low, high)]
