"""Stand-ins for the files that the examples name, made from the built-in library."""

from pathlib import Path

import numpy as np

import fabtir
from fabtir.formats import jcamp
from fabtir.library import builtin_absorber
from fabtir.spectroscopy.data import Grid, Optics, Spectrum
from tests.formats import samples
from tests.library.samples import xs

METHOD = """
name = "exhaust"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[880, 1320]] }
gas = [
    { name = "CF4", range_ppm = [10, 5000] },
    { name = "SF6", range_ppm = [10, 2000] },
    { name = "C2H4", range_ppm = [500, 50000] },
]
"""
_GRID = Grid(800.0, 0.05, 14001)


def _write(name, data):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(data)


def _absorbance_per_ppm_m(gas):
    molecules_per_cm2 = 2.479e15  # 1 ppm over 1 m, at 296 K and 1 atm
    return (
        builtin_absorber(gas).cross_section(_GRID, 296.0, 101.325) * molecules_per_cm2 / np.log(10)
    )


def cross_section(name, gas, kelvin):
    _write(
        name,
        xs(
            _GRID.wavenumber_per_cm,
            builtin_absorber(gas).cross_section(_GRID, kelvin, 101.325),
            gas,
            kelvin,
        ),
    )


def pnnl(name, gas):
    _write(
        name,
        samples.columns("", "{} {}", _GRID.wavenumber_per_cm, _absorbance_per_ppm_m(gas)).encode(),
    )


def level(name, gas, ppm, path_m=0.1):
    """Absorbance as a spectrometer would record it, with its level and conditions in the header."""
    spectrum = Spectrum(_GRID.wavenumber_per_cm, _absorbance_per_ppm_m(gas) * ppm * path_m)
    header = fabtir.Document(
        jcamp.NAME,
        cell=fabtir.Cell(path_m, 296.0, 101.325),
        metadata={"$CONCENTRATION": f"{ppm} ppm"},
    )
    _write(name, jcamp.write({gas: spectrum}, header))


def optics(bench):
    return Optics(sample_spacing_cm=bench.spacing_cm, max_opd_cm=bench.max_opd_cm)


def opus(name):
    x, y = samples.X, samples.Y
    blocks = samples.opus_data("a", y, x[0], x[-1]) + samples.opus_data("sm", 1 - y, x[0], x[-1])
    _write(
        name,
        samples.opus(
            blocks
            + samples.opus_data("igsm", samples.BURST)
            + samples.opus_data("igrf", 2 * samples.BURST)
        ),
    )


def gasmet(name, method, **ppm):
    scan = fabtir.Analyzer(fabtir.load_method(method)).synthesize(ppm, noise_rms=1e-4)
    lit = scan.wavenumber_per_cm > 600
    _write(name, samples.gasmet(-np.log10(scan.values[lit]), scan.wavenumber_per_cm[lit]))
