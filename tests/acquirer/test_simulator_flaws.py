"""Each flaw of the simulated instrument, against its closed form."""

import math

import numpy as np
import pytest
from scipy import constants, fft, signal

from fabtir.spectroscopy.signal.transform import absorbance
from fabtir_acquirer.simulator.interferometer import Interferometer
from fabtir_acquirer.simulator.options import LASER_WAVELENGTH_CM, SimulatorOptions
from fabtir_acquirer.simulator.scene import SimulatedScene
from tests.acquirer.rig import SIMULATOR, Rig, having

HALF_PAST_S = 1800
BLACK = {"SF6": 0.2}  # at 945 cm⁻¹, in 1 cm


def record(
    gases=None, faults=None, time_s=HALF_PAST_S, path_m=0.01, cell=(298.15, 101.325), **keys
):
    options = SimulatorOptions(**{"range_per_cm": (600, 1700), "noise": 0} | keys)
    scene = SimulatedScene(time_s, gases or {}, path_m, *cell, faults or {})
    return Interferometer(options, seed=1).scan(scene, sweeps=1)


def transmittance(scan, background, low=780, high=1450):
    spectrum = absorbance(scan, background)
    inside = (low < spectrum.wavenumber_per_cm) & (spectrum.wavenumber_per_cm < high)
    return spectrum.wavenumber_per_cm[inside], 10 ** -spectrum.values[inside]


def planck_ratio(wavenumber_per_cm, kelvin):
    """Over the source's 1200 K."""
    energy_k = constants.h * constants.c * 100 * wavenumber_per_cm / constants.k
    return np.expm1(energy_k / 1200) / np.expm1(energy_k / kelvin)


@pytest.mark.parametrize(
    ("faults", "floor"),
    [
        ({"stray-light": 0.03}, lambda x: 0.03 + 0 * x),
        ({"glow": 450}, lambda x: planck_ratio(x, 450)),
        ({"emission": 0.3}, lambda x: 1 - 1 / (1 + 0.3 * planck_ratio(x, 464.15))),
    ],
)
def test_light_that_no_gas_absorbs_lifts_a_black_band(faults, floor):
    x, passed = transmittance(record(BLACK, faults), record({}, faults), 942, 948)
    assert passed == pytest.approx(floor(x), rel=0.02)


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("ice", lambda x: np.exp(-4 * math.log(2) * ((x - 820) / 220) ** 2)),
        ("silica", lambda x: np.exp(-4 * math.log(2) * ((x - 1075) / 75) ** 2)),
        ("particles", lambda x: x / 1000),
    ],
)
def test_solids_have_their_absorbance(kind, shape):
    x, passed = transmittance(record(faults={kind: 0.05}), record())
    assert -np.log10(passed) == pytest.approx(0.05 * shape(x), abs=1e-4)


def test_a_deposit_is_gone_on_the_hour():
    iced = record(faults={"ice": 0.05}, time_s=7200)
    assert iced.samples == pytest.approx(record(time_s=7200).samples, abs=1e-6)


@pytest.mark.parametrize(("time_s", "sign"), [(0, 1), (HALF_PAST_S, -1)])
def test_fringes_have_their_amplitude_and_move(time_s, sign):
    keys = {"time_s": time_s, "apodization": "triangular"}
    x, passed = transmittance(record(faults={"fringes": 0.01}, **keys), record(**keys))
    # Their echo is at 0.25 cm, where a triangle of 1 cm has fallen to 0.75.
    assert passed - 1 == pytest.approx(sign * 0.0075 * np.cos(2 * np.pi * x / 4), abs=3e-4)


def test_a_field_of_view_moves_and_widens_a_band_as_a_cone_does():
    x, sharp = transmittance(record({"SF6": 1e-4}), record())
    _, smeared = transmittance(record({"SF6": 1e-4}, {"field-of-view": 100}), record())
    cosines = np.linspace(math.cos(0.1), 1, 201)  # equal steps of solid angle
    expected = np.mean([np.interp(x / cosine, x, sharp) for cosine in cosines], axis=0)
    assert smeared == pytest.approx(expected, abs=0.01 * (1 - sharp).max())
    assert np.abs(smeared - sharp).max() > 0.3 * (1 - sharp).max()


def test_a_switching_plasma_gives_the_mean_of_two_interferograms():
    high, low = (record({"CF4": level, "H2O": 0.01}).samples for level in (0.015, 0.005))
    switching = record({"CF4": 0.01, "H2O": 0.01}, {"plasma": 0.5})
    assert switching.samples == pytest.approx((high + low) / 2, abs=1e-6)


def test_the_continuum_grows_with_the_square_of_water_in_the_window():
    for fraction in (0.01, 0.02):
        wet = {"gases": {"H2O": fraction}, "path_m": 10}
        scans = record(faults={"water-continuum": 1}, **wet), record(**wet)
        _, passed = transmittance(*scans, 998, 1002)
        column_per_cm2 = fraction * 2.4615e19 * 1000  # molecules in 1 cm³ at 25 °C
        expected = 1.5e-22 * fraction * column_per_cm2
        assert -np.log(passed).mean() == pytest.approx(expected, rel=0.02)


def test_waters_lines_are_off_by_up_to_the_size_and_no_other_gases_are():
    def absorbed(faults):
        return transmittance(record({"H2O": 1e-3}, faults, path_m=0.1), record(), 1350, 1550)

    x, exact = absorbed({})
    _, rough = absorbed({"water-lines": 0.05})
    peaks, _ = signal.find_peaks(1 - exact, height=0.2 * (1 - exact).max())
    areas = [[(1 - one[peak - 4 : peak + 5]).sum() for peak in peaks] for one in (exact, rough)]
    assert np.divide(*areas[::-1]) - 1 == pytest.approx(
        0.05 * np.sin(2 * np.pi * x[peaks] / 17), abs=0.015
    )
    assert np.array_equal(record(BLACK, {"water-lines": 0.05}).samples, record(BLACK).samples)


@pytest.mark.parametrize(("time_s", "ppm_m"), [(0, 700), (900, 1000), (HALF_PAST_S, 1300)])
def test_purge_water_absorbs_as_that_much_in_a_cell_would(time_s, ppm_m):
    outside = record(faults={"purge-water": 1000}, time_s=time_s)
    inside = record({"H2O": ppm_m * 1e-7}, time_s=time_s, path_m=10)
    assert outside.samples == pytest.approx(inside.samples, abs=1e-6)


def test_a_spike_is_one_sample_off_by_its_share_of_the_burst():
    clean = record().samples
    (spike,) = [error for error in record(faults={"spikes": 0.05}).samples - clean if error]
    assert abs(spike) == pytest.approx(0.05 * (clean.max() - np.median(clean)), rel=1e-3)


def power_between(samples, low_per_cm, high_per_cm):
    x = fft.rfftfreq(samples.size, LASER_WAVELENGTH_CM)
    return np.square(np.abs(fft.rfft(samples)))[(low_per_cm < x) & (x < high_per_cm)].mean()


def test_pink_noise_meets_the_white_at_its_corner():
    noisy = record(noise=0.01).samples
    white = noisy - record().samples
    pink = record(faults={"pink-noise": 2000}, noise=0.01).samples - noisy
    for low, high in ((300, 900), (3000, 6000)):
        mean_of_corner_over_x = 2000 * math.log(high / low) / (high - low)
        ratio = power_between(pink, low, high) / power_between(white, 1, 7000)
        assert ratio == pytest.approx(mean_of_corner_over_x, rel=0.15)


def test_flicker_is_a_gain_whose_power_falls_with_frequency():
    steady = record(BLACK).samples
    error = record(BLACK, {"flicker": 0.01}).samples - steady
    modulated = steady - steady.mean()
    is_strong = np.abs(modulated) > 1e-4  # elsewhere rounding hides the gain
    gain = error[is_strong] / modulated[is_strong]
    assert gain.std() == pytest.approx(0.01, rel=0.3)
    # White noise would change by √2 of its rms from one sample to the next.
    assert np.diff(gain).std() < 0.8 * gain.std()


async def run(folder, *faults, **keys):
    rig = Rig.of(folder, SIMULATOR | {"noise": 0, "fault": list(faults)}, **keys)
    await rig.run(60)
    return having(rig.sent, "background")[0], rig.samples[-1]


async def test_the_gauges_miss_a_warm_cell_and_a_clogged_filter(tmp_path):
    cell = {"path_m": 0.01, "volume_l": 1e-4, "temperature_k": 300, "pressure_kpa": 100}
    faults = {"kind": "warm-cell", "size": 10}, {"kind": "clogged-filter", "size": 0.25}
    _, hidden = await run(tmp_path, *faults, cell=[cell], points=["burner-out"])
    true_cell = cell | {"temperature_k": 310, "pressure_kpa": 75}
    _, stated = await run(tmp_path, cell=[true_cell], points=["burner-out"])
    assert (hidden.cell.temperature_k, hidden.cell.pressure_kpa) == (300, 100)
    assert hidden.measurement().samples == pytest.approx(stated.measurement().samples, abs=1e-5)


async def test_a_leftover_is_in_the_background_alone_and_particles_in_the_sample(tmp_path):
    background, sample = await run(tmp_path)
    spoilt, same_sample = await run(tmp_path, {"kind": "leftover", "gas": "SF6", "size": 2})
    _, left = transmittance(spoilt.measurement(), background.measurement())
    _, expected = transmittance(record({"SF6": 200e-6}), record())
    assert left == pytest.approx(expected, abs=2e-3)
    assert same_sample.measurement().samples == pytest.approx(sample.measurement().samples)

    same_background, dusty = await run(tmp_path, {"kind": "particles"})
    assert same_background == background
    assert dusty.payload != sample.payload
