"""The figures that tell an interferometer's state from one scan."""

from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats, Interferogram

_LEAST_SAMPLES = 64  # the noise is taken from a quarter of them, and needs some frequencies
_NOISE_SAMPLES = 2048  # at most; more would steady the figure, and reach nearer to the burst
_QUARTILE = 0.25
# Noise alone gives Rayleigh-distributed magnitudes. This is their lower quartile over their rms.
_RAYLEIGH_QUARTILE = float(np.sqrt(-np.log(1 - _QUARTILE)))


class Vitals(NamedTuple):
    """The centre burst's height and index, and the rms noise of one sample."""

    peak_signal: float | None = None
    centre_burst: int | None = None
    noise: float | None = None


def vitals(interferogram: Interferogram) -> Vitals:
    """Work out the figures. They are `None` if the scan is too short, or not finite."""
    samples = interferogram.samples.astype(float)
    if samples.size < _LEAST_SAMPLES or not np.isfinite(samples).all():
        return Vitals()
    signal = np.abs(samples - np.median(samples))
    sweep_size = samples.size // (interferogram.optics.sweeps or 1)
    burst = int(signal[:sweep_size].argmax())
    count = min(_NOISE_SAMPLES, samples.size // 4)
    far_end = samples[-count:] if burst < samples.size / 2 else samples[:count]
    return Vitals(float(signal[burst]), burst, _noise(far_end))


def _noise(far_end: Floats) -> float:
    """Estimate the rms noise of samples that lie far from the burst.

    Most frequencies hold only noise there. The lower quartile passes over those that hold lines.
    """
    window = np.hanning(far_end.size)
    magnitudes = np.abs(np.fft.rfft((far_end - far_end.mean()) * window))
    rms_magnitude = np.quantile(magnitudes, _QUARTILE) / _RAYLEIGH_QUARTILE
    return float(rms_magnitude / np.sqrt(window @ window))
