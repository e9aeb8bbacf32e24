"""What the detector and its amplifier do to an interferogram."""

import numpy as np
from scipy import fft

from fabtir.spectroscopy.data import Floats
from fabtir_acquirer.simulator.options import LASER_WAVELENGTH_CM
from fabtir_acquirer.simulator.scene import SimulatedScene


def record(
    light: Floats, scene: SimulatedScene, noise_rms: float, generator: np.random.Generator
) -> Floats:
    """The samples that are read for this light, whose mean is 1 with an empty cell."""
    white = generator.standard_normal(light.size, np.float32)  # first, so that no fault changes it
    signal = light.copy()
    if flicker := scene.size("flicker"):
        wobble = _pink(generator, signal.size, corner_per_cm=1.0)
        signal += (light - light.mean()) * flicker * wobble / wobble.std()
    if lost := scene.size("nonlinearity"):  # the share that is lost at a signal of 2
        signal -= np.float32(lost / 2) * signal**2
    signal += np.float32(noise_rms) * white
    if corner_per_cm := scene.size("pink-noise"):
        signal += noise_rms * _pink(generator, signal.size, corner_per_cm)
    if spike := scene.size("spikes"):
        burst = np.abs(light - light.mean()).max()
        signal[generator.integers(signal.size)] += generator.choice((-1, 1)) * spike * burst
    return signal


def _pink(generator: np.random.Generator, size: int, corner_per_cm: float) -> Floats:
    """Noise whose power falls as 1/f, and at the corner is that of white noise of unit rms."""
    spectrum = fft.rfft(generator.standard_normal(size))
    wavenumber_per_cm = fft.rfftfreq(size, LASER_WAVELENGTH_CM)
    spectrum[0] = 0
    spectrum[1:] *= np.sqrt(corner_per_cm / wavenumber_per_cm[1:])
    noise: Floats = fft.irfft(spectrum, size)
    return noise
