"""The figures that tell an interferometer's state from one scan."""

from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Interferogram

_NOISE_SAMPLES = 2048
_RAYLEIGH_QUARTILE = float(np.sqrt(-np.log(0.75)))  # of |X| over its rms


class Vitals(NamedTuple):
    peak_signal: float | None = None
    centre_burst: int | None = None
    noise: float | None = None


def vitals(interferogram: Interferogram) -> Vitals:
    samples = interferogram.samples.astype(float)
    if samples.size < 64 or not np.isfinite(samples).all():
        return Vitals()
    signal = np.abs(samples - np.median(samples))
    burst = int(signal[: samples.size // (interferogram.optics.sweeps or 1)].argmax())
    count = min(_NOISE_SAMPLES, samples.size // 4)
    far = samples[-count:] if burst < samples.size / 2 else samples[:count]
    # Far from the burst, most frequencies hold only noise; the quartile passes over those that hold lines.
    window = np.hanning(count)
    magnitudes = np.abs(np.fft.rfft((far - far.mean()) * window))
    noise = np.quantile(magnitudes, 0.25) / _RAYLEIGH_QUARTILE / np.sqrt(window @ window)
    return Vitals(float(signal[burst]), burst, float(noise))
