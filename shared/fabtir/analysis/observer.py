"""Turns a scan of any kind into an observation, with the method's settings where it has none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fabtir.errors import InputError
from fabtir.methods import Method, revisions
from fabtir.spectroscopy.data import Grid, Interferogram, Measurement, Optics, Spectrum
from fabtir.spectroscopy.instrument.regions import Region
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.rough import flanks
from fabtir.spectroscopy.signal import beams, mending, transformed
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
        self._mends = method.revision >= revisions.ROUGH
        self.self_background = self._settings.background == "self"

    def prepare(self, background: Measurement) -> Prepared:
        """A background as `observe` takes it; `None` if each scan is its own."""
        if self.self_background:
            return None
        if isinstance(background, Spectrum):
            return background
        if not self._mends:
            return beams.prepare(self._completed(background), self._regions)
        mended = mending.mend(self._completed(background), "background")
        return replace(beams.prepare(mended.scan, self._regions), clipped=mended.clipped)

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
        transform = partial(beams.observe, background=background)
        return self._observe_interferogram(sample, transform, background.clipped)

    def observe_alone(self, sample: Measurement) -> Observation:
        """An interferogram or a single beam against a smoothed copy of itself."""
        sigma_cm = self._settings.self_background_opd_cm
        if isinstance(sample, Spectrum):
            return self._transformed(sample, None, sigma_cm)
        transform = partial(beams.observe_alone, regions=self._regions, sigma_cm=sigma_cm)
        return self._observe_interferogram(sample, transform, background_clipped=False)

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

    def _observe_interferogram(
        self,
        sample: Interferogram,
        transform: Callable[[Interferogram], Observation],
        background_clipped: bool,
    ) -> Observation:
        if not self._mends:
            return self._with_optics(transform(self._completed(sample)))
        mended = mending.mend(self._completed(sample))
        observation = transform(mended.scan)
        observation = replace(
            observation,
            clipped=mended.clipped or background_clipped,
            diagnostics=observation.diagnostics | mended.diagnostics,
        )
        return self._with_optics(observation)

    def _observe_spectrum(self, sample: Spectrum, background: Prepared) -> Observation:
        is_not_single_beam = (
            isinstance(background, Spectrum) and background.quantity != "single_beam"
        )
        if isinstance(background, beams.BackgroundBeam) or is_not_single_beam:
            raise InputError(
                "the scan does not fit its background: only the scan is a single-beam spectrum"
            )
        sigma_cm = self._settings.self_background_opd_cm if self.self_background else None
        return self._transformed(sample, background, sigma_cm)

    def _transformed(
        self, sample: Spectrum, background: Spectrum | None, sigma_cm: float | None
    ) -> Observation:
        sample = replace(sample, optics=complete(sample.optics, self._optics))
        observation = transformed.observe(sample, background, self._regions, sigma_cm)
        if self._method.revision >= revisions.ROUGH:
            observation = replace(observation, flank_noise=flanks.noise_beside(sample, observation))
        return self._with_optics(observation)

    def _completed(self, scan: Interferogram) -> Interferogram:
        return Interferogram(scan.samples, complete(scan.optics, self._optics))

    def _with_optics(self, observation: Observation) -> Observation:
        """With the method's line shape, and without the light that it says no gas absorbs."""
        if self._instrument.zero_offset:
            own_axis = observation.layout.wavenumber_per_cm / observation.axis_scale
            offset = self._instrument.zero_offset_at(own_axis) * observation.reference
            observation = replace(
                observation,
                signal=observation.signal - offset,
                reference=observation.reference - offset,
            )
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
