"""Method validation must fail the methods that deserve it."""

from datetime import UTC, datetime

from fabtir.library import builtin_reference
from fabtir.methods import parse_method
from fabtir.site.quality import ValidationRules
from fabtir.spectroscopy.data import Cell, Optics
from fabtir_calibrator.library.validation import ValidationTrial

METHOD = """
name = "m"
gas = [{ name = "CF4" }, { name = "C2F6" }]

[analysis]
regions = [[1200, 1320]]
"""


def failures(analysis, ranges):
    """The labels of the figures that fail, with these further lines in the method's analysis."""
    text = METHOD + analysis
    method = parse_method(text.encode(), "m", lambda gas, _: [builtin_reference(gas)])
    cell = Cell(0.01, 298.15, 101.325)
    trial = ValidationTrial(method, cell, Optics(max_opd_cm=0.125), ValidationRules())
    report = trial.run(ranges, {}, [], datetime.now(UTC))
    failed = {figure.label for figure in report.figures if not figure.passed}
    assert report.passed == (not failed)
    return failed


def test_uncorrected_cls_at_low_resolution_is_not_linear_where_the_forward_engine_is():
    ranges = {"CF4": (5, 5000), "C2F6": (5, 500)}
    assert failures('engine = "forward"', ranges) == set()
    uncorrected = 'engine = "cls"\ncalibration = "protocol-a"'
    assert {"linearity:CF4", "mixture:CF4"} <= failures(uncorrected, ranges)


def test_a_gas_of_interest_below_the_noise_fails():
    assert "uncertainty:C2F6" in failures('engine = "forward"', {"C2F6": (0.001, 500)})
