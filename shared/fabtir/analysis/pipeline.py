"""From a scan message to a result message. The analyzer and offline verification share it, so that they agree."""

import contextlib
import math
from importlib.metadata import version

from pydantic import ValidationError

from fabtir.analysis import Analyzer, Background, Curves
from fabtir.errors import InputError
from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import LINE_SHAPE_STEP, Scan

SOFTWARE_VERSION = version("fabtir")

_LINE_SHAPE = ("resolution_per_cm", "field_of_view_mrad", "max_opd_cm")


def analyze_scan(
    analyzer: Analyzer, scan: Scan, background: Background | None, *, curves: bool = False
) -> tuple[Result, Curves | None]:
    measurement = scan.measurement()
    analysis = analyzer.analyze(measurement, background, scan.cell, curves=curves)
    diagnostics = dict(analysis.diagnostics)
    if scan.check and scan.check.step == LINE_SHAPE_STEP:
        # A second fit, since a check must judge the concentrations that samples get, not better ones.
        with contextlib.suppress(InputError):
            shaped = analyzer.analyze(
                measurement, background, scan.cell, fit_line_shape=True
            ).diagnostics
            diagnostics |= {name: shaped[name] for name in _LINE_SHAPE if name in shaped}
    method = analyzer.method
    modelled = method.modelled_gases
    try:
        fields = {
            "flags": tuple(dict.fromkeys((*scan.flags, *analysis.flags))),
            "gases": {
                gas: GasReading(**vars(c), modelled=gas in modelled)
                for gas, c in analysis.gases.items()
            },
            "basis": analysis.basis,
            "engine": analysis.engine,
            "method": scan.method,
            "method_version": method.version,
            "software_version": SOFTWARE_VERSION,
            "residual_rms": analysis.residual_rms,
            "residual_ratio": analysis.residual_ratio,
            "diagnostics": {
                name: value for name, value in diagnostics.items() if math.isfinite(value)
            },
        }
        return Result(**scan.acquisition() | fields), analysis.curves
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"the fit gave no usable number: {first['loc'][-1]} = {first['input']}"
        ) from None
