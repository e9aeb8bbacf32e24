"""The picture behind `fabtir analyze --plot`."""

from pathlib import Path

import numpy as np

from fabtir.analysis import Analysis
from fabtir.errors import InputError
from fabtir.methods import Method
from fabtir_cli.output.readings import with_uncertainty

_SUFFIXES = (".png", ".svg", ".pdf")
_OPAQUE = 3.0  # absorbance above which the ratio is mostly noise


def check_target(path: Path) -> None:
    """Before the work starts, so that none is wasted."""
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
    x = curves.wavenumber_per_cm
    steps = np.diff(x)
    regions = np.split(np.arange(x.size), np.flatnonzero(steps > 20 * np.median(steps)) + 1)
    residual = 100 * (10**-curves.measured - 10**-curves.fitted)
    with rc_context({"text.parse_math": False, "lines.linewidth": 0.8}):
        figure = Figure(figsize=(13, 8), layout="constrained")
        ratios = {
            "height_ratios": [3, 3, 2],
            "width_ratios": [max(r.size, x.size / 20) for r in regions],
        }
        axes = figure.subplots(
            3, len(regions), sharex="col", sharey="row", squeeze=False, gridspec_kw=ratios
        )
        for (top, middle, bottom), at in zip(axes.T, regions, strict=True):
            top.plot(
                x[at], np.minimum(curves.measured[at], _OPAQUE), color="black", label="measured"
            )
            top.plot(
                x[at],
                np.minimum(curves.fitted[at], _OPAQUE),
                color="tab:red",
                linestyle="--",
                label="fitted",
            )
            for name, values in curves.gases.items():
                gas, modelled = (
                    analysis.gases[name],
                    " (modelled)" if name in method.modelled_gases else "",
                )
                label = f"{name} {with_uncertainty(gas.ppm, gas.sigma_ppm)} ppm{modelled}"
                middle.plot(x[at], np.minimum(values[at], _OPAQUE), label=label)
            bottom.plot(x[at], residual[at], color="black")
            bottom.set_xlim(x[at[0]], x[at[-1]])
        for row, label in zip(
            axes,
            ["Absorbance", "Absorbance of each gas", "Residual (% transmittance)"],
            strict=True,
        ):
            row[0].set_ylabel(label)
        for panel in axes[:2, -1]:
            panel.legend(
                loc="upper left",
                bbox_to_anchor=(1, 1),
                fontsize="small",
                frameon=False,
                ncols=1 + len(curves.gases) // 17,
            )
        figure.supxlabel("Wavenumber (cm⁻¹)", fontsize="medium")
        flags = f"; flags: {', '.join(analysis.flags)}" if analysis.flags else ""
        figure.suptitle(
            f"{title}: {analysis.engine} fit, residual {analysis.residual_ratio:.1f} × noise{flags}"
        )
        figure.savefig(path, dpi=120)
