"""Whether a file's interferograms or its stored spectrum are analysed, and what a user is told."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fabtir.formats import Hints, parse
from fabtir.formats.notices import choice_notice
from fabtir.spectroscopy.signal import transform
from fabtir_cli.main import main
from tests.formats import samples
from tests.formats.samples import X

AXIS = np.linspace(0, 7900, 257)
SWEEP = np.roll(np.fft.irfft(np.exp(-(((AXIS - 1500) / 900) ** 2))), 256)
HALF = np.full(X.size, np.log10(2))  # the absorbance of a sample with half the light
REFERENCE_INSTRUMENT_BLOCK = 0x28


def opus(stored=HALF, sample=SWEEP / 2, background=SWEEP, more=(), **settings):
    blocks = samples.opus_data("a", stored, X[0], X[-1])
    blocks += samples.opus_data("igsm", sample) + samples.opus_data("igrf", background)
    return samples.opus([*blocks, *more], **settings)


def test_a_background_takes_each_missing_setting_from_the_sample():
    both_ways = np.concatenate([SWEEP, SWEEP[::-1]])
    partial = (REFERENCE_INSTRUMENT_BLOCK, samples.opus_parameters(hfl=7900.0, phr=256.0))
    document = parse(opus(HALF, both_ways / 2, both_ways, [partial], aqm="DD"), "f")
    optics = document.background.optics
    assert (optics.sweeps, optics.apodization, optics.phase_opd_cm) == (2, "happ-genzel", 0.9 / 256)
    computed = transform.absorbance(document.scans[0], document.background)
    assert_allclose(np.interp(X, computed.wavenumber_per_cm, computed.values), HALF, atol=1e-4)


@pytest.mark.parametrize(
    ("background", "cause"),
    [(SWEEP[:400], "512 samples a sweep and the background 400"), (0 * SWEEP, "is flat")],
    ids=["shorter", "flat"],
)
def test_unusable_interferograms_do_not_block_the_stored_spectrum(background, cause):
    document = parse(opus(background=background), "f")
    assert (document.scans, document.background) == ([document.spectrum], None)
    assert cause in choice_notice(document, Hints())


@pytest.mark.parametrize(
    "setting", [{"res": 1e-310}, {"phr": 1e-310}, {"hfl": 1e308, "res": 1e-3}], ids=str
)
def test_an_absurd_setting_does_not_overflow_the_transform(setting):
    document = parse(opus(**setting), "f")
    assert choice_notice(document, Hints()) is None
    optics = document.background.optics
    assert None in (optics.max_opd_cm, optics.phase_opd_cm, optics.sample_spacing_cm)


def test_an_untouched_spectrum_gets_no_notice():
    assert choice_notice(parse(opus(), "f"), Hints()) is None


def test_processing_is_noticed_and_can_be_kept(tmp_path, capsys):
    data = opus(HALF - 0.1 * (np.abs(X - 1125) < 25))
    assert "near 1125 cm-1" in choice_notice(parse(data, "f"), Hints())
    chosen = parse(data, "f", Hints(use="spectrum"))
    assert (chosen.scans, chosen.background) == ([chosen.spectrum], None)

    (tmp_path / "scan.0").write_bytes(data)
    (tmp_path / "method.toml").write_text(
        'name = "m"\n[cell]\npath_m = 1\ntemperature_k = 296\npressure_kpa = 100\n'
        '[analysis]\nregions = [[910, 1290]]\n[[gas]]\nname = "SF6"\n'
    )
    command = ["analyze", str(tmp_path / "method.toml"), str(tmp_path / "scan.0")]
    main(command)
    assert "specify --use" in capsys.readouterr().err
    assert main([*command, "--use", "spectrum"]) == 0
    assert "--use" not in capsys.readouterr().err
