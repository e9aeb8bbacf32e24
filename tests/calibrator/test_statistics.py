"""The worked examples of 40 CFR 1065.602 and 1065.672, and the critical values of its Table 1."""

from statistics import fmean

import pytest

from fabtir_calibrator.statistics import (
    Summary,
    TTest,
    f_ratio,
    mean_error,
    paired_t,
    rms,
    span_line,
    unpaired_t,
)


def test_mean_standard_deviation_and_rms():
    values = [10.60, 11.91, 11.09]
    summary = Summary.of(values)
    assert round(summary.mean, 2) == 11.20
    assert round(summary.sd, 4) == 0.6619
    assert round(rms(values), 2) == 11.21


def test_mean_error():
    assert round(mean_error([1806.4, 1803.1, 1798.9], 1800.0), 1) == 2.8


def test_unpaired_t():
    found = unpaired_t(Summary(1205.3, 9.399, 11), Summary(1123.8, 10.583, 7))
    assert (round(found.t, 2), round(found.degrees_of_freedom, 2)) == (16.63, 11.76)


def test_paired_t():
    found = paired_t(Summary(-0.12580, 0.04837, 16))
    assert (round(found.t, 3), found.degrees_of_freedom, found.significant) == (10.403, 15, True)


def test_f():
    assert round(f_ratio(10.583, 9.399), 3) == 1.268


@pytest.mark.parametrize(("degrees", "printed"), [(5, 2.571), (8, 2.306), (11, 2.201)])
def test_critical_t(degrees, printed):
    assert round(TTest(0, degrees).critical, 3) == printed


def test_a_two_point_span_gives_the_drift_correction():
    line = span_line([fmean([0.6, -5.2]), fmean([1800.5, 1695.8])], [0, 1800.0])
    assert round(line.scale * 435.5 + line.offset, 1) == 450.2


def test_readings_with_no_scatter_give_a_finite_t():
    assert paired_t(Summary.of([1.0, 1.0])).significant
    assert paired_t(Summary.of([0.0, 0.0])).t == 0
