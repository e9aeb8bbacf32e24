"""The picture behind `fabtir analyze --plot`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fabtir.analysis import Analysis
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir_cli.output.readings import describe_flags, with_fit_uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

_SUFFIXES = (".png", ".svg", ".pdf")
_OPAQUE = 3.0  # absorbance above which the ratio is mostly noise
_GAP_STEPS = 20  # a jump in the axis of more steps than this begins a new region
_MAX_NARROWING = 20  # no column is narrower than this part of the whole, so that it can be read
_LEGEND_ROWS = 17  # as many as fit beside a panel
_ROW_LABELS = ("Absorbance", "Absorbance of each gas", "Residual (% transmittance)")


def check_target(path: Path) -> None:
    """Refuse a path that cannot be drawn to. Call it before the work, so that none is wasted."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in {', '.join(_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: the folder {path.parent} does not exist")


def draw(path: Path, analysis: Analysis, method: Method, title: str) -> None:
    """Draw measured and fitted absorbance, each gas's share and the residual, region by region."""
    from matplotlib import rc_context  # slow to import
    from matplotlib.figure import Figure

    curves = analysis.curves
    assert curves is not None
    regions = _regions(curves.wavenumber_per_cm)
    least_width = curves.wavenumber_per_cm.size / _MAX_NARROWING
    ratios = {
        "height_ratios": [3, 3, 2],
        "width_ratios": [max(region.size, least_width) for region in regions],
    }
    with rc_context({"text.parse_math": False, "lines.linewidth": 0.8}):
        figure = Figure(figsize=(13, 8), layout="constrained")
        axes = figure.subplots(
            3, len(regions), sharex="col", sharey="row", squeeze=False, gridspec_kw=ratios
        )
        for column, region in zip(axes.T, regions, strict=True):
            _draw_region(list(column), region, analysis, method)
        for row, label in zip(axes, _ROW_LABELS, strict=True):
            row[0].set_ylabel(label)
        for panel in axes[:2, -1]:
            panel.legend(
                loc="upper left",
                bbox_to_anchor=(1, 1),
                fontsize="small",
                frameon=False,
                ncols=1 + len(curves.gases) // _LEGEND_ROWS,
            )
        figure.supxlabel("Wavenumber (cm⁻¹)", fontsize="medium")
        described = describe_flags(analysis)
        flags = f"; flags: {', '.join(described)}" if described else ""
        figure.suptitle(
            f"{title}: {analysis.engine} fit, residual {analysis.residual_ratio:.1f} × noise{flags}"
        )
        figure.savefig(path, dpi=120)


def _regions(wavenumber_per_cm: "NDArray[np.floating]") -> list["NDArray[np.intp]"]:
    """The positions of each unbroken part of the axis."""
    steps = np.diff(wavenumber_per_cm)
    starts = np.flatnonzero(steps > _GAP_STEPS * np.median(steps)) + 1
    return np.split(np.arange(wavenumber_per_cm.size), starts)


def _draw_region(
    column: list["Axes"], region: "NDArray[np.intp]", analysis: Analysis, method: Method
) -> None:
    """Draw one region in its three panels, which `_ROW_LABELS` names."""
    curves = analysis.curves
    assert curves is not None
    top, middle, bottom = column
    x = curves.wavenumber_per_cm[region]
    measured = curves.measured[region]
    fitted = curves.fitted[region]
    top.plot(x, np.minimum(measured, _OPAQUE), color="black", label="measured")
    top.plot(x, np.minimum(fitted, _OPAQUE), color="tab:red", linestyle="--", label="fitted")
    for name, absorbance in curves.gases.items():
        gas = analysis.gases[name]
        modelled = " (modelled)" if name in method.modelled_gases else ""
        label = f"{name} {with_fit_uncertainty(gas)} ppm{modelled}"
        middle.plot(x, np.minimum(absorbance[region], _OPAQUE), label=label)
    residual_percent = 100 * (10**-measured - 10**-fitted)
    bottom.plot(x, residual_percent, color="black")
    bottom.set_xlim(x[0], x[-1])
