"""Our transform of real interferograms, against the spectra that the vendors stored with them."""

import numpy as np
import pytest

from fabtir.formats import read
from fabtir.formats.document import BACKGROUND_BEAM, SAMPLE_BEAM
from fabtir.spectroscopy.signal.transform import single_beam
from fabtir_cli.main import main


def computed(path, capsys):
    assert main(["spectrum", str(path), "--from-interferogram", "--format", "csv"]) == 0
    return np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", skiprows=1).T


def on(axis, spectrum):
    return np.interp(axis, spectrum.wavenumber_per_cm, spectrum.values)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("file.0", 5e-5),
        ("617262_1TP_C-1_A5.0", 5e-5),
        ("629266_1TP_A-1_C1.0", 1e-3),
        ("test.0000", 1e-3),
        ("2-BaSO4_0.SPA", 1e-3),
    ],
)
def test_absorbance(data, capsys, name, limit):
    path = data / "instruments" / "vendor_fft" / name
    document, (axis, ours) = read(path), computed(path, capsys)
    if SAMPLE_BEAM in document.spectra:
        sample, background = (
            on(axis, document.spectra[key]) for key in (SAMPLE_BEAM, BACKGROUND_BEAM)
        )
        theirs = -np.log10(np.abs(sample / background))
    else:
        sample, background = (
            on(axis, single_beam(scan))
            for scan in (document.interferograms[0], document.background)
        )
        theirs = on(axis, document.spectrum)
    lit = (sample > 0.1 * sample.max()) & (background > 0.1 * background.max())
    print(f"{name}: rms {rms((ours - theirs)[lit]):.1e}")
    assert lit.sum() > 1000
    assert rms((ours - theirs)[lit]) <= limit


@pytest.mark.parametrize("name", ["background.0", "spectre.SPA"])
def test_the_shape_of_a_lone_single_beam(data, capsys, name):
    path = data / "instruments" / "vendor_fft" / name
    axis, ours = computed(path, capsys)
    theirs = on(axis, read(path).spectrum)
    lit = theirs > 0.1 * theirs.max()
    difference = np.log10(ours[lit] / theirs[lit])
    print(f"{name}: rms {difference.std():.1e}, scale {10 ** difference.mean():.4g}")
    assert difference.std() <= 1e-3
