"""The compact form: its size, its error beside the true noise, and what it will not round."""

import zlib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabtir.compact import compacted, packing, restored
from fabtir.errors import InputError
from fabtir.messages.scans import CompactScan, Scan
from fabtir.spectroscopy.data import Interferogram, Optics, Spectrum
from fabtir.spectroscopy.signal.mending import mend

START = datetime(2026, 3, 1, tzinfo=UTC)
OPTICS = Optics(sample_spacing_cm=1 / 15798)
NOISE = 2e-5
STORED = Path(__file__).with_name("form1")


def as_scan(measurement):
    end = START + timedelta(seconds=1)
    names = {"method": "m", "scan_id": "s", "instrument": "ftir", "point": "p"}
    return Scan.of(measurement, start=START, end=end, **names)


def through(measurement):
    """The measurement after a journey in compact form, and the bytes that took."""
    data = compacted(as_scan(measurement)).encode()
    return restored(CompactScan.decode(data)).measurement(), len(data)


def beam(wavenumber, lines):
    centres = np.random.RandomState(0).uniform(1300, 2000, lines)
    depth = sum(0.01 / ((wavenumber - centre) ** 2 + 0.01) for centre in centres)
    u = np.clip((wavenumber - 600) / 4000, 0, 1)
    return np.sin(np.pi * u) ** 2 * np.exp(-depth)


def light(size=32768, lines=100):
    """A single-sided interferogram with a burst of 1, and narrow lines."""
    periodic = np.fft.irfft(beam(np.linspace(0, 7899, 2 * size + 1), lines))
    return 1 + np.roll(periodic, size // 32)[:size] / periodic[0]


def noise(size, rms=NOISE):
    return rms * np.random.RandomState(1).standard_normal(size)  # a stream that never changes


def absorbance(size=16000):
    """With noise that neighbours share, a stretch that was blanked, and one that was cut off."""
    wavenumber = np.linspace(600, 4000, size)
    values = -np.log10(beam(wavenumber, 30) / (beam(wavenumber, 0) + 1e-300) + 1e-300).clip(-1)
    values += np.convolve(noise(size, 1e-4), [0.4, 0.82, 0.4], "same")
    values[-size // 8 :] = 0
    return Spectrum(wavenumber, values.clip(max=0.5))


@pytest.mark.parametrize("size", [2048, 16823, 32768, 100_001])
def test_the_error_is_under_a_third_of_the_noise_at_every_wavenumber(size):
    samples = (light(size) + noise(size)).astype(np.float32)
    back, _ = through(Interferogram(samples, OPTICS))
    error = back.samples.astype(float) - samples
    assert (back.samples.dtype, back.optics) == (np.float32, OPTICS)
    assert 0.24 < error.std() / NOISE < 0.33
    for part in np.array_split(np.fft.rfft(error, norm="ortho"), 8):
        assert np.sqrt(np.mean(np.abs(part) ** 2)) < 0.37 * NOISE


def test_a_scan_takes_a_tenth_of_its_138_kb():
    assert through(Interferogram(light() + noise(32768), OPTICS))[1] < 13_800


def test_a_band_far_below_the_noise_is_still_there_in_the_mean():
    wave = np.cos(0.7 * np.arange(4096))
    clean = light(4096) + 0.02 * NOISE * wave
    found = []
    for row in noise((200, 4096)):
        back, _ = through(Interferogram(clean + row))
        found.append((back.samples - clean - row) @ wave / (wave @ wave))
    assert abs(np.mean(found)) < 0.1 * 0.02 * NOISE


def test_noise_that_a_filter_has_taken_from_above_the_light_costs_nothing():
    spectrum = np.fft.rfft(noise(32768))
    spectrum[spectrum.size * 7 // 10 :] *= 1e-3
    samples = light() + np.fft.irfft(spectrum)
    back, size = through(Interferogram(samples))
    assert size < 13_800
    assert (back.samples - samples).std() < 0.33 * NOISE


def spiked(samples):
    samples[9000] += 0.01
    return samples


@pytest.mark.parametrize(
    ("fault", "optics", "found"),
    [
        (lambda samples: samples, OPTICS, None),
        (spiked, OPTICS, "spikes"),
        (lambda samples: samples - 0.02 * (samples - 1) ** 2, OPTICS, "nonlinearity"),
        (lambda samples: samples.clip(0.85, 1.1), OPTICS, "clipped"),
        (lambda samples: samples.clip(max=1.9999), Optics(1 / 15798, full_scale=2.0), "clipped"),
    ],
)
def test_a_detectors_faults_are_found_alike(fault, optics, found):
    scan = Interferogram(fault(light() + noise(32768)), optics)
    full = mend(scan)
    compact = mend(through(scan)[0])
    assert compact.clipped == full.clipped == (found == "clipped")
    assert compact.diagnostics == pytest.approx(full.diagnostics, rel=0.01)
    assert found in (None, "clipped", *compact.diagnostics)


def test_a_spectrum_keeps_its_axis_and_its_flat_parts():
    spectrum = absorbance()
    back, size = through(spectrum)
    assert size < len(as_scan(spectrum).payload) / 10
    assert back.wavenumber_per_cm == pytest.approx(spectrum.wavenumber_per_cm, abs=1e-9)
    assert (back.values - spectrum.values).std() < 1e-5
    assert not back.values[-2000:].any()
    assert len(set(back.values[spectrum.values == 0.5])) == 1


@pytest.mark.parametrize(
    "measurement",
    [
        Interferogram(light(4096, lines=0)),  # no noise
        Interferogram(np.zeros(4096, np.float32)),
        Interferogram(np.append(light(4096) + noise(4096), np.nan)),
        Interferogram(1e200 * noise(4096)),
        Interferogram(noise(100)),
        Spectrum(np.geomspace(600, 4000, 999), noise(999).astype(np.float32)),
        Spectrum(np.linspace(4000, 600, 999), noise(999)),
        Spectrum(np.linspace(600, 4000, 999), np.ones(999), "transmittance"),
        Spectrum(np.linspace(600, 4000, 999), np.append(noise(998), np.inf), "single_beam"),
    ],
)
def test_what_shows_no_noise_or_is_odd_is_kept_exactly(measurement):
    scan = as_scan(measurement)
    assert restored(CompactScan.decode(compacted(scan).encode())).encode() == scan.encode()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.integers(-(2**26), 2**26) | st.integers(-3, 3), min_size=32, max_size=32))
def test_packing_loses_nothing(values):
    numbers = np.array(values + [0] * 16, np.int32)
    assert packing.unpack(packing.pack(numbers), 48).tolist() == numbers.tolist()


@pytest.mark.parametrize("measurement", [Interferogram(light(2048) + noise(2048)), absorbance(999)])
def test_bad_bytes_get_a_clear_error(measurement):
    compact = compacted(as_scan(measurement))
    with pytest.raises(InputError, match="dtype"):  # as any release's reader of scans does
        Scan.decode(compact.encode())
    with pytest.raises(InputError, match=r"has form 2.*upgrade fabtir"):
        restored(compact.model_copy(update={"form": 2}))

    body = compact.payload[4:]
    payloads = [b"", compact.payload[:-1], compact.payload[:-1] + bytes([body[-1] ^ 1])]
    # With a checksum that matches, so that the decoders themselves must refuse.
    for bad in (b"\x09" + body[1:], body[:2] + b"\xff" * 4 + body[6:], body[:20], body[:-50]):
        payloads.append(zlib.crc32(bad).to_bytes(4, "little") + bad)
    for payload in payloads:
        with pytest.raises(InputError, match="the compact scan s of ftir is damaged"):
            restored(compact.model_copy(update={"payload": payload}))


def test_stored_scans_of_the_first_form_keep_opening():
    def opened(name):
        return restored(CompactScan.decode((STORED / name).read_bytes())).measurement()

    assert (
        np.abs(opened("interferogram.scan").samples - light(2048) - noise(2048)).max() < 2 * NOISE
    )
    assert np.abs(opened("spectrum.scan").values - absorbance(999).values).max() < 2e-5
