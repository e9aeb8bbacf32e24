"""The instrument line shape, described by its Fourier transform: a weight on each path difference.

See docs/mathematics.md, "Optical depth and line shape".
"""

from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Apodization, Floats
from fabtir.spectroscopy.instrument.apodization import apodize, smooth_step

_PROFILE_STEPS = 512  # of the midpoint rule over the path difference
_WIDTH_POINTS = 400  # at which the profile is computed, to find where it falls to half


@dataclass(frozen=True)
class LineShape:
    """How an instrument spreads a line: its resolution, its apodization and its optics' faults."""

    max_opd_cm: float
    apodization: Apodization
    # The beam's half angle in the interferometer.
    field_of_view_mrad: float = 0.0
    # The share of the modulation that is lost, linearly, on the way to `max_opd_cm`.
    modulation_loss: float = 0.0
    # The last share of the path difference, over which the apodization is taken smoothly to zero.
    roll_off: float = 0.0

    def window(self, opd_cm: Floats) -> Floats:
        """The weight that the software applies, on an even axis. It shapes the noise too."""
        u = np.abs(opd_cm) / self.max_opd_cm
        if self.roll_off:
            edge = smooth_step((1 - u) / self.roll_off)
        else:
            # The point that straddles the end counts in part, so that the result is continuous in
            # `max_opd_cm`.
            step = abs(u[1] - u[0])
            edge = np.clip((1 - u) / step + 0.5, 0, 1)
        return apodize(self.apodization, np.minimum(u, 1)) * edge

    def smear_per_cm(self, wavenumber_per_cm: float) -> float:
        """Width of the box over which the field of view spreads a line: ν α² / 2."""
        return wavenumber_per_cm * (self.field_of_view_mrad * 1e-3) ** 2 / 2

    def modulation(self, opd_cm: Floats, wavenumber_per_cm: float) -> Floats:
        """The whole weight, optics included.

        The field of view's mean shift, −ν α² / 4, is left to the stretch.
        """
        efficiency = 1 - self.modulation_loss * np.abs(opd_cm) / self.max_opd_cm
        field: Floats = np.sinc(self.smear_per_cm(wavenumber_per_cm) * opd_cm)
        return self.window(opd_cm) * efficiency * field

    def profile(self, offset_per_cm: Floats, wavenumber_per_cm: float) -> Floats:
        """The line shape, of unit area, at `offset_per_cm` from a line at `wavenumber_per_cm`.

        It is 2 ∫ modulation(x) cos(2π offset x) dx, from 0 to `max_opd_cm`.
        """
        step = self.max_opd_cm / _PROFILE_STEPS
        opd = (np.arange(_PROFILE_STEPS) + 0.5) * step
        waves: Floats = np.cos(2 * np.pi * np.outer(offset_per_cm, opd))
        return waves @ self.modulation(opd, wavenumber_per_cm) * (2 * step)

    def fwhm_per_cm(self, wavenumber_per_cm: float) -> float:
        """The full width at half height of a line at `wavenumber_per_cm`."""
        # Even the widest apodization has fallen to half by 0.7 / max_opd_cm.
        farthest = 2 / self.max_opd_cm + self.smear_per_cm(wavenumber_per_cm)
        offset = np.linspace(0, farthest, _WIDTH_POINTS)
        profile = self.profile(offset, wavenumber_per_cm)
        half = profile.max() / 2
        last_above = np.flatnonzero(profile >= half)[-1]
        crossing = slice(last_above, last_above + 2)
        half_width = np.interp(half, profile[crossing][::-1], offset[crossing][::-1])
        return 2 * float(half_width)
