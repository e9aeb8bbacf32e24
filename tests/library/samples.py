"""Small reference files, written here from numbers whose truth is known."""

import contextlib
import io
import json
import warnings

import numpy as np

from fabtir.library import ReferenceFile

# Each band's centre, standard deviation and area.
BANDS = ((948.0, 0.25, 4e-17), (945.0, 2.5, 1.1e-16), (951.0, 1.2, 3e-17))
COLUMN_PER_PPM_M = 2.4794e15  # molecules per cm², at 296 K and 1 atm


def bands(x, shift=0.0, blur=0.0):
    """A made-up cross-section, convolved in closed form with a Gaussian whose σ is `blur`."""
    total = 0
    for centre, width, area in BANDS:
        sigma = np.hypot(width, blur)
        gaussian = np.exp(-0.5 * ((x - centre - shift) / sigma) ** 2)
        total += area * gaussian / (sigma * np.sqrt(2 * np.pi))
    return total


def axis(step=0.0625, low=880.0, high=1020.0):
    return np.linspace(low, high, round((high - low) / step) + 1)


def _rows(values):
    cells = [f"{value if abs(value) > 1e-60 else 0:10.3E}" for value in values]
    return "".join("".join(cells[i : i + 10]) + "\n" for i in range(0, len(cells), 10))


def xs(x, values, gas="SF6", temperature_k=296.0, torr=760.0, source="LAB"):
    """A cross-section file of LBLRTM."""
    header = (
        f"{gas:>10}{x[0]:10.4f}{x[-1]:10.4f}{x.size:10d}"
        f"{temperature_k:10.1f}{torr:10.4f}{values.max():10.3E}  {source}"
    )
    return f"{header}\n{_rows(values)}".encode()


def xsc(x, values, gas="SF6", temperature_k=296.0, torr=760.0, resolution=0.125):
    """A cross-section file of HITRAN."""
    header = (
        f"{gas:>20}{x[0]:10.4f}{x[-1]:10.4f}{x.size:7d}"
        f"{temperature_k:7.2f}{torr:6.1f}{values.max():10.3E}{resolution:5.3f}"
        f"{'name':>15}    air 12"
    )
    return f"{header}\n{_rows(values)}".encode()


def csv(x, values, heading="wavenumber (cm-1),absorbance\n"):
    rows = [f"{wavenumber:.6f},{value:.8e}\n" for wavenumber, value in zip(x, values, strict=True)]
    return (heading + "".join(rows)).encode()


def level(ppm, true_ppm=None, name=None):
    """An absorbance spectrum over 1 m at 296 K and 1 atm, labelled as `ppm`."""
    x = axis()
    absorbance = bands(x) * COLUMN_PER_PPM_M * (true_ppm or ppm) / np.log(10)
    stated = {"concentration_ppm": ppm, "path_m": 1, "temperature_k": 296, "pressure_kpa": 101.325}
    return ReferenceFile(name or f"{ppm:g} ppm.csv", csv(x, absorbance), **stated)


def par_line(
    centre,
    intensity=1e-20,
    air=0.07,
    own=0.3,
    energy=100.0,
    exponent=0.7,
    shift=0.0,
    molecule=5,
    iso=1,
):
    """One record of a HITRAN line list."""
    air_text = f"{air:6.4f}"[1:]
    shift_text = f"{shift:9.6f}".replace("0.", ".", 1)
    numbers = (
        f"{centre:12.6f}{intensity:10.3E} 1.000E+00"
        f"{air_text}{own:5.3f}{energy:10.4f}{exponent:4.2f}{shift_text}"
    )
    return f"{molecule:2d}{iso}{numbers}{'':60}000000 0 0 0 0 0 0     1.0    1.0\n"


def random_par(count, low=2000.0, high=2100.0, molecule=5, seed=0):
    rng = np.random.default_rng(seed)
    return "".join(
        par_line(
            centre,
            intensity=10 ** rng.uniform(-24, -19),
            air=rng.uniform(0.02, 0.1),
            own=rng.uniform(0.1, 0.5),
            energy=rng.uniform(0, 2000),
            exponent=rng.uniform(0.4, 0.9),
            shift=rng.uniform(-0.01, 0),
            molecule=molecule,
            iso=rng.integers(1, 4),
        )
        for centre in np.sort(rng.uniform(low, high, count))
    ).encode()


def hapi_cross_section(folder, par, wavenumber_per_cm, temperature_k, pressure_kpa, fraction=0.0):
    """HITRAN's own code on the same lines."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        import hapi

        (folder / "lines.data").write_bytes(par)
        (folder / "lines.header").write_text(json.dumps(hapi.HITRAN_DEFAULT_HEADER))
        hapi.db_begin(str(folder))
        return hapi.absorptionCoefficient_Voigt(
            SourceTables="lines",
            WavenumberGrid=wavenumber_per_cm,
            Environment={"T": temperature_k, "p": pressure_kpa / 101.325},
            Diluent={"air": 1 - fraction, "self": fraction},
            WavenumberWing=25,
            WavenumberWingHW=0,
        )[1]
