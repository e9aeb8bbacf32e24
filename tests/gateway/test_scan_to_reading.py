"""From an interferogram to the stored reading: it is right, or it is not valid.

The scans come from the test bench, which shares no numerics with the analysis.
"""

import math
from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabtir.analysis.pipeline import analyze_scan
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.site.accounting import Accounting
from fabtir.spectroscopy.data import Interferogram
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.rows import to_row
from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer

BENCH = Bench(path_m=1.0, max_opd_cm=0.5, points=2**17)
DC = 0.25  # the bench's offset
START = datetime(2026, 1, 1, tzinfo=UTC)
ENGINES = ("forward", "cls")
BASES = ("wet", "dry")
# The method's regions, and the gases' own.
WINDOWS = {
    "none": ([[850, 1420]], {}),
    "own": ([[850, 1420]], {"CF4": [[1270, 1290]], "SF6": [[930, 960]]}),
    "peak": ([[850, 1420]], {"CF4": [[1278, 1286]]}),
    "narrow": ([[925, 965], [1265, 1295], [1330, 1400]], {}),
}
LEVELS_PPM = (0, 0.03, 0.3, 1, 3, 10, 30, 100, 300, 1000, 10_000, 100_000)
WATER_PPM = (0, 2000, 20_000)
EFFECTS = (
    "none",
    "stretch",
    "field_of_view",
    "dim",
    "ice",
    "fringes",
    "stray_light",
    "nonlinear",
    "clipped",
    "spike",
    "leftover",
    "purge",
    "switching",
    "unknown_gas",
)


class Case(NamedTuple):
    engine: str
    windows: str
    basis: str
    effect: str
    cf4_ppm: float
    sf6_ppm: float
    water_ppm: float
    seed: int


class Stored(NamedTuple):
    true_ppm: float
    ppm: float
    allowed_ppm: float
    is_valid: bool

    @property
    def is_right(self):
        return abs(self.ppm - self.true_ppm) <= self.allowed_ppm


@cache
def method(engine, windows, basis):
    regions, own = WINDOWS[windows]
    gases = {gas: {"regions": own.get(gas, [])} for gas in ("CF4", "SF6", "H2O")}
    return analyzer(BENCH, gases, regions, engine=engine, basis=basis)


@lru_cache(maxsize=256)
def beam(bench=BENCH, purge_ppm_m=0, **ppm):
    """The modulated part of an interferogram."""
    present = {gas: amount for gas, amount in ppm.items() if amount}
    return bench.scan({"H2O": purge_ppm_m} if purge_ppm_m else None, **present).samples - DC


def filtered(samples, transmittance):
    wavenumber = np.fft.rfftfreq(2 * samples.size, BENCH.spacing_cm)
    spectrum = np.fft.rfft(samples, 2 * samples.size) * transmittance(wavenumber)
    return np.fft.irfft(spectrum)[: samples.size]


def ice(wavenumber):
    return np.exp(-0.1 * np.exp(-0.5 * ((wavenumber - 830) / 110) ** 2))


def fringes(wavenumber):
    return 1 + 0.002 * np.cos(2 * np.pi * wavenumber / 17)


def beams(effect, ppm):
    """A sample and its background, with `effect`."""
    sample = beam(**ppm)
    empty = beam()
    peak = np.abs(empty).max()
    match effect:
        case "stretch" | "field_of_view":
            changes = {"stretch_ppm": 150} if effect == "stretch" else {"field_of_view_mrad": 35}
            return beam(BENCH.but(**changes), **ppm), beam(BENCH.but(**changes))
        case "dim":
            sample = 0.3 * sample
        case "ice":
            sample = filtered(sample, ice)
        case "fringes":
            sample = filtered(sample, fringes)
        case "stray_light":
            return sample + 0.02 * empty, 1.02 * empty
        case "nonlinear":
            return sample - 0.03 * sample**2 / peak, empty - 0.03 * empty**2 / peak
        case "clipped":
            sample = sample.clip(max=0.8 * sample.max())
        case "spike":
            sample = sample + 0.01 * peak * (np.arange(sample.size) == 1200)
        case "leftover":
            empty = beam(CF4=0.5)
        case "purge":
            return beam(purge_ppm_m=1300, **ppm), beam(purge_ppm_m=1000)
        case "switching":
            low, high = ({**ppm, "CF4": k * ppm["CF4"], "SF6": k * ppm["SF6"]} for k in (0.2, 1.8))
            sample = (beam(**low) + beam(**high)) / 2
        case "unknown_gas":
            sample = beam(**ppm, C2F6=5)
    return sample, empty


@lru_cache(maxsize=64)
def background(engine, windows, basis, effect):
    _, empty = beams(effect, {"CF4": 0, "SF6": 0})
    scan = noisy(Interferogram(empty + DC), 1e-6, seed=1000)
    return method(engine, windows, basis).prepare_background(scan)


def store(case):
    """By gas, what the gateway keeps of a scan, beside the truth."""
    wet_ppm = {"CF4": case.cf4_ppm, "SF6": case.sf6_ppm, "H2O": case.water_ppm}
    sample, _ = beams(case.effect, wet_ppm)
    scan = Scan.of(
        noisy(Interferogram(sample + DC), 3e-6, case.seed),
        scan_id="1",
        instrument="bench",
        point="stack",
        method="bench",
        start=START,
        end=START + timedelta(seconds=10),
    )
    chosen = method(case.engine, case.windows, case.basis)
    result, _ = analyze_scan(chosen, Scan.decode(scan.encode()), background(*case[:4]))
    row = to_row(Result.decode(result.encode()), Accounting(), scan.end)

    dry_share = 1 - case.water_ppm * 1e-6 if case.basis == "dry" else 1
    stored = {}
    for index, gas in enumerate(row["gases"]):
        steady = [row[f"{part}_sigma_ppm"][index] for part in ("model", "reference", "path")]
        stored[gas] = Stored(
            true_ppm=wet_ppm[gas] / (1 if gas == "H2O" else dry_share),
            ppm=row["ppm"][index],
            # Among so many readings, noise alone would pass three standard deviations.
            allowed_ppm=math.hypot(4 * row["sigma_ppm"][index], 3 * math.hypot(*steady)),
            is_valid=not row["marks"][index] & (Mark.INVALID | Mark.SUSPECT),
        )
    return stored


def assert_right_or_not_valid(case):
    for gas, reading in store(case).items():
        assert reading.is_right or not reading.is_valid, (gas, reading)


@settings(max_examples=80)
@given(
    st.builds(
        Case,
        *map(st.sampled_from, (ENGINES, list(WINDOWS), BASES, EFFECTS)),
        *map(st.sampled_from, (LEVELS_PPM, LEVELS_PPM, WATER_PPM, range(100))),
    )
)
def test_a_stored_reading_is_right_or_is_not_valid(case):
    assert_right_or_not_valid(case)


@pytest.mark.parametrize(("cf4_ppm", "sf6_ppm"), [(300, 3), (1000, 1000), (10_000, 30)])
def test_a_black_gas_that_switches_in_narrow_regions(cf4_ppm, sf6_ppm):
    case = Case("forward", "narrow", "wet", "switching", cf4_ppm, sf6_ppm, 2000, 0)
    assert_right_or_not_valid(case)


def test_a_damp_purge_leaves_the_other_gases_valid_on_a_dry_basis():
    stored = store(Case("forward", "none", "dry", "purge", 3, 3, 0, 0))
    assert not stored["H2O"].is_valid
    assert stored["CF4"].is_valid
    assert stored["CF4"].is_right


@pytest.mark.parametrize(
    "case",
    [
        Case("forward", "own", "wet", "switching", 30, 3, 20_000, 0),
        Case("cls", "peak", "dry", "switching", 10, 30, 2000, 14),
        Case("cls", "peak", "dry", "switching", 100, 100_000, 0, 79),
    ],
)
def test_a_window_hides_no_fault_that_the_whole_fit_shows(case):
    assert_right_or_not_valid(case)


@pytest.mark.parametrize(("engine", "windows"), list(product(ENGINES, WINDOWS)))
def test_healthy_scans_are_valid_and_their_bars_are_narrow(engine, windows):
    for seed, (ppm, basis) in enumerate(zip((0, 0.3, 3, 10), BASES * 2, strict=True)):
        for reading in store(Case(engine, windows, basis, "none", ppm, ppm, 2000, seed)).values():
            assert reading.is_valid
            assert reading.is_right
            assert reading.allowed_ppm < 0.3 * reading.true_ppm + 0.1
