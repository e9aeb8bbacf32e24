import numpy as np
import pytest

from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import lay_out


# The sinc's width is 0.6034 / L. Norton and Beer designed theirs to be 1.2, 1.4 and 1.6 times as
# wide; the cosine windows' widths are the 6 dB bandwidths in Harris (1978), in bins of 1 / 2L.
@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("boxcar", 0.6034),
        ("triangular", 0.8859),
        ("norton-beer-weak", 1.2 * 0.6034),
        ("norton-beer-medium", 1.4 * 0.6034),
        ("norton-beer-strong", 1.6 * 0.6034),
        ("happ-genzel", 1.81 / 2),
        ("blackman-harris-4", 2.66 / 2),
    ],
)
def test_line_widths_match_the_literature(name, width):
    assert LineShape(2.0, name).fwhm_per_cm(1000.0) == pytest.approx(width / 2.0, rel=5e-3)


def test_a_wide_field_of_view_gives_a_box_of_half_the_angle_squared():
    shape = LineShape(20.0, "happ-genzel", field_of_view_mrad=40.0)
    assert shape.fwhm_per_cm(3000.0) == pytest.approx(3000 * 0.04**2 / 2, rel=0.01)


@pytest.mark.parametrize("step", [0.1, 0.48, 0.8])
@pytest.mark.parametrize(("stretch", "angle"), [(0.0, 0.0), (8e-4, 0.0), (-2e-4, 40.0)])
def test_convolution_puts_the_profile_at_each_line(step, stretch, angle):
    shape = LineShape(1.0, "blackman-harris-4", angle)
    (band,) = lay_out(Grid(0.0, step, 30000), ((1000.0, 1500.0),), 1.0).bands
    fine = band.fine_grid(3)
    lines = np.searchsorted(fine.wavenumber_per_cm, [1020.0, 1480.0])
    spikes = np.zeros(fine.size)
    spikes[lines] = 1 / fine.step_per_cm
    x = band.points.wavenumber_per_cm
    expected = sum(
        np.where(abs(x - at) < 15, shape.profile(x / (1 + stretch) - at, at), 0)
        for at in fine.wavenumber_per_cm[lines]
    )
    found = band.convolve(band.analyse(spikes), shape, stretch)
    np.testing.assert_allclose(found, expected, atol=1e-3)
