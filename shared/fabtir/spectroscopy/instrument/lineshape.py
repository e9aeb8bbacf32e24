"""The instrument line shape, described by its Fourier transform: a weight on each path difference."""

from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Apodization, Floats
from fabtir.spectroscopy.instrument.apodization import apodize, smooth_step


@dataclass(frozen=True)
class LineShape:
    """`field_of_view_mrad` is the beam's half angle in the interferometer.

    `modulation_loss` is the share of the modulation that is lost, linearly, on the way to `max_opd_cm`.
    `roll_off` is the last share of the path difference, over which the apodization is taken smoothly to zero.
    """

    max_opd_cm: float
    apodization: Apodization
    field_of_view_mrad: float = 0.0
    modulation_loss: float = 0.0
    roll_off: float = 0.0

    def window(self, opd_cm: Floats) -> Floats:
        """The weight that the software applies, on an evenly spaced axis. It shapes the noise too."""
        u = np.abs(opd_cm) / self.max_opd_cm
        # The point that straddles the end counts in part, so that the result is continuous in `max_opd_cm`.
        edge = (
            smooth_step((1 - u) / self.roll_off)
            if self.roll_off
            else np.clip((1 - u) / abs(u[1] - u[0]) + 0.5, 0, 1)
        )
        return apodize(self.apodization, np.minimum(u, 1)) * edge

    def smear_per_cm(self, wavenumber_per_cm: float) -> float:
        """Width of the box over which the field of view spreads a line: ν α² / 2."""
        return wavenumber_per_cm * (self.field_of_view_mrad * 1e-3) ** 2 / 2

    def modulation(self, opd_cm: Floats, wavenumber_per_cm: float) -> Floats:
        """The whole weight, optics included. The field of view's mean shift, −ν α² / 4, is left to the stretch."""
        efficiency = 1 - self.modulation_loss * np.abs(opd_cm) / self.max_opd_cm
        field: Floats = np.sinc(self.smear_per_cm(wavenumber_per_cm) * opd_cm)
        return self.window(opd_cm) * efficiency * field

    def profile(self, offset_per_cm: Floats, wavenumber_per_cm: float) -> Floats:
        """The line shape itself, with unit area, at `offset_per_cm` from a line at `wavenumber_per_cm`."""
        step = self.max_opd_cm / 512
        opd = (np.arange(512) + 0.5) * step
        waves: Floats = np.cos(2 * np.pi * np.outer(offset_per_cm, opd))
        return waves @ self.modulation(opd, wavenumber_per_cm) * (2 * step)

    def fwhm_per_cm(self, wavenumber_per_cm: float) -> float:
        offset = np.linspace(0, 2 / self.max_opd_cm + self.smear_per_cm(wavenumber_per_cm), 400)
        profile = self.profile(offset, wavenumber_per_cm)
        half = profile.max() / 2
        last = np.flatnonzero(profile >= half)[-1]
        return 2 * float(
            np.interp(half, profile[last : last + 2][::-1], offset[last : last + 2][::-1])
        )
