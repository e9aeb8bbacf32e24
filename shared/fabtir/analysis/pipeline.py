"""From a scan message to a result message.

The analyzer and offline verification share it, so that they agree.
"""

import math
from importlib.metadata import version

from pydantic import ValidationError

from fabtir.analysis import Analyzer, Background, Curves
from fabtir.analysis.corrections import merge_flags
from fabtir.errors import InputError
from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import LINE_SHAPE_STEP, Scan
from fabtir.spectroscopy.data import Cell, Measurement

SOFTWARE_VERSION = version("fabtir")  # the package's root lies above this layer

_LINE_SHAPE = ("resolution_per_cm", "field_of_view_mrad", "max_opd_cm")


def analyze_scan(
    analyzer: Analyzer, scan: Scan, background: Background | None, *, curves: bool = False
) -> tuple[Result, Curves | None]:
    """Analyse a scan into its result message, with the fit's spectra if `curves` asks for them.

    Raises `InputError` if the scan cannot be analysed, or if the message refuses the fit's numbers.
    """
    measurement = scan.measurement()
    analysis = analyzer.analyze(measurement, background, scan.cell, curves=curves)
    diagnostics = dict(analysis.diagnostics)
    if scan.check and scan.check.step == LINE_SHAPE_STEP:
        diagnostics |= _line_shape(analyzer, measurement, background, scan.cell)
    finite = {name: value for name, value in diagnostics.items() if math.isfinite(value)}
    method = analyzer.method
    modelled = method.modelled_gases
    try:
        gases = {
            gas: GasReading(**vars(concentration), modelled=gas in modelled)
            for gas, concentration in analysis.gases.items()
        }
        fields = {
            "flags": merge_flags(scan.flags, analysis.flags),
            "scan_flags": merge_flags(scan.flags, analysis.scan_flags),
            "gases": gases,
            "basis": analysis.basis,
            "engine": analysis.engine,
            "method": scan.method,
            "method_version": method.version,
            "software_version": SOFTWARE_VERSION,
            "residual_rms": analysis.residual_rms,
            "residual_ratio": analysis.residual_ratio,
            "diagnostics": finite,
        }
        return Result(**scan.acquisition() | fields), analysis.curves
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"the fit gave no usable number: {first['loc'][-1]} = {first['input']}"
        ) from None


def _line_shape(
    analyzer: Analyzer, measurement: Measurement, background: Background | None, cell: Cell
) -> dict[str, float]:
    """The fitted line shape as diagnostics, or none if it cannot be fitted.

    It is a second fit, since a check must judge the concentrations that samples get, not better
    ones.
    """
    try:
        fitted = analyzer.analyze(measurement, background, cell, fit_line_shape=True).diagnostics
    except InputError:
        return {}
    return {name: fitted[name] for name in _LINE_SHAPE if name in fitted}
