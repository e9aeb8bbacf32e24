"""Turns a scan of any kind into an observation, with the method's settings where it has none."""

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

# For a method that names no regions: the mid-infrared, up to the lines of HF.
DEFAULT_REGION_PER_CM = (700.0, 4200.0)
# A synthetic scan's spacing, in units of the resolution: just under the half that sampling needs.
_SYNTHETIC_STEP = 0.48
_LINE_SIGMAS = 8  # of the noise: more than the largest of many thousands of points has by chance

Prepared = beams.BackgroundBeam | Spectrum | None


class Observer:
    """Makes the observations of one method."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._instrument = method.definition.instrument
        self._settings = method.definition.analysis
        self._optics = self._instrument.optics
        self._stated_regions = method.definition.regions
        self.self_background = self._settings.background == "self"

    def prepare(self, background: Measurement) -> Prepared:
        """A background as `observe` takes it; `None` if each scan is its own."""
        if self.self_background:
            return None
        if isinstance(background, Spectrum):
            return background
        return beams.prepare(self._completed(background), self._regions)

    def observe(self, sample: Measurement, background: Prepared) -> Observation:
        """A scan's light in the regions, against a background that must be of its own kind."""
        if isinstance(sample, Spectrum):
            return self._observe_spectrum(sample, background)
        if self.self_background:
            return self.observe_alone(sample)
        if background is None:
            raise InputError(
                "the interferogram needs a background; "
                'give one, or set analysis.background = "self"'
            )
        if isinstance(background, Spectrum):
            raise InputError(
                "the scan does not fit its background: "
                "it is an interferogram, and that is a spectrum"
            )
        return self._with_optics(beams.observe(self._completed(sample), background))

    def observe_alone(self, sample: Interferogram) -> Observation:
        """A scan against a smoothed copy of itself."""
        sigma_cm = self._settings.self_background_opd_cm
        observation = beams.observe_alone(self._completed(sample), self._regions, sigma_cm)
        return self._with_optics(observation)

    @staticmethod
    def shows_lines(observation: Observation, depth: float) -> bool:
        """Whether the signal has narrow features deeper than its noise and than `depth`.

        `depth` is a share of the brightest light.
        """
        steepest = float(np.abs(np.diff(observation.signal - observation.reference)).max())
        # A narrow line reaches its depth in about half a resolution element.
        deepest = steepest * observation.points_per_resolution / 2
        of_light = depth * float(observation.reference.max())
        of_noise = _LINE_SIGMAS * (observation.dark_noise or 0.0)
        return deepest > max(of_light, of_noise)

    def blank(self) -> Spectrum:
        """A transmittance of 1 over the regions, as the method's instrument would give it."""
        max_opd_cm = self._optics.max_opd_cm
        if max_opd_cm is None:
            raise InputError(
                "a synthetic scan needs a resolution; set instrument.max_opd_cm in the method"
            )
        step = _SYNTHETIC_STEP / max_opd_cm
        regions = self._stated_regions or [DEFAULT_REGION_PER_CM]
        top = max(high for _, high in regions)
        wavenumber = step * np.arange(math.ceil(top / step) + 2)
        apodization = self._optics.apodization or DEFAULT_APODIZATION
        optics = Optics(max_opd_cm=max_opd_cm, apodization=apodization)
        return Spectrum(wavenumber, np.ones(wavenumber.size), "transmittance", optics)

    def _observe_spectrum(self, sample: Spectrum, background: Prepared) -> Observation:
        is_not_single_beam = (
            isinstance(background, Spectrum) and background.quantity != "single_beam"
        )
        if isinstance(background, beams.BackgroundBeam) or is_not_single_beam:
            raise InputError(
                "the scan does not fit its background: only the scan is a single-beam spectrum"
            )
        sigma_cm = self._settings.self_background_opd_cm if self.self_background else None
        sample = replace(sample, optics=complete(sample.optics, self._optics))
        return self._with_optics(transformed.observe(sample, background, self._regions, sigma_cm))

    def _completed(self, scan: Interferogram) -> Interferogram:
        return Interferogram(scan.samples, complete(scan.optics, self._optics))

    def _with_optics(self, observation: Observation) -> Observation:
        """With the method's field of view and modulation loss in its line shape."""
        angle_mrad = self._instrument.field_of_view_mrad
        loss = self._instrument.modulation_loss
        if not (angle_mrad or loss):
            return observation
        shape = replace(observation.shape, field_of_view_mrad=angle_mrad, modulation_loss=loss)
        return replace(observation, shape=shape)

    def _regions(self, scan_axis: Grid) -> Sequence[Region]:
        """The method's regions; or else what the scan, the references and the default share."""
        if self._stated_regions:
            return self._stated_regions
        spans: list[Region] = []
        for absorber in self._method.absorbers.values():
            spans += absorber.ranges_per_cm
        default_low, default_high = DEFAULT_REGION_PER_CM
        scan_end = scan_axis.start_per_cm + scan_axis.step_per_cm * (scan_axis.size - 1)
        low = max(default_low, scan_axis.start_per_cm, min(start for start, _ in spans))
        high = min(default_high, scan_end, max(end for _, end in spans))
        if low >= high:
            raise InputError(
                "the scan and the references share no part of 700-4200 cm-1; set analysis.regions"
            )
        return [(low, high)]
