"""The picture behind `fabtir design --plot`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fabtir.analysis.design import Experiment, Window

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 5  # of the gases' surfaces
_TOP_INCHES = 5.6
_ROW_INCHES = 3.1
_LINE_STYLES = ("-", "--", ":")
_COLOURS = 10  # in matplotlib's cycle; after so many gases, the line's style changes
_LEAST_SHARE = 1e-3  # of cross-talk; a logarithmic scale cannot show zero


def draw(path: Path, experiment: Experiment, report: dict[str, Any]) -> None:
    """Draw the limits against path and resolution, the cross-talk, and each gas's SEP surface."""
    from matplotlib import rc_context  # slow to import
    from matplotlib.figure import Figure

    windows = experiment.windows
    gases = report["gases"]
    has_cross_talk = len(gases) > 1
    rows = max(math.ceil(len(windows) / _COLUMNS), 1)
    heights_inches = [_TOP_INCHES, _ROW_INCHES * rows]
    with rc_context({"text.parse_math": False, "axes.titlesize": "medium"}):
        figure = Figure(figsize=(16, sum(heights_inches)), layout="constrained")
        grid = figure.add_gridspec(2, 1, height_ratios=heights_inches)
        top = figure.add_subfigure(grid[0])
        bottom = figure.add_subfigure(grid[1])
        panels = top.subplots(1, 3 if has_cross_talk else 2)
        _sweep(panels[0], report, "paths", "path_m", "Path", "m")
        _sweep(panels[1], report, "resolutions", "resolution_per_cm", "Resolution", "cm⁻¹")
        top.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=9,
            frameon=False,
        )
        if has_cross_talk:
            _cross_talk(panels[2], gases)
        for index, (gas, window) in enumerate(windows.items()):
            _surface(bottom.add_subplot(rows, _COLUMNS, index + 1), gas, window)
        bottom.suptitle(
            "CLS windows: standard error of prediction, "
            "from dark (the least) to ten times that and more"
        )
        modelled = "; modelled references" if experiment.method.modelled_gases else ""
        figure.suptitle(
            f"{report['method']}: simulated with noise of {report['noise_rms']:.2g}{modelled}"
        )
        figure.savefig(path, dpi=100)


def _sweep(
    panel: "Axes", report: dict[str, Any], sweep: str, key: str, label: str, unit: str
) -> None:
    """Draw each gas's detection limit against `key`, which the trials of `sweep` vary."""
    trials = report[sweep]
    x = [trial[key] for trial in trials]
    for index, (name, gas) in enumerate(report["gases"].items()):
        y = [trial["limits_ppm"][name] / gas["least_ppm"] for trial in trials]
        style = _LINE_STYLES[index // _COLOURS % len(_LINE_STYLES)]
        panel.loglog(x, y, marker=".", linestyle=style, label=name)
    panel.axhline(1, color="black", linewidth=0.8)
    saturated = [trial[key] for trial in trials if trial["saturated"]]
    if saturated:
        panel.axvspan(
            min(saturated), max(saturated), color="0.85", label="a gas saturates at its most"
        )
    chosen = report["recommended"][key]
    if chosen:
        panel.axvline(chosen, color="tab:green", linewidth=3, alpha=0.4, label="recommended")
    title = f"Recommended: {chosen:.3g} {unit}" if chosen else "None will do"
    panel.set(xlabel=f"{label} ({unit})", ylabel="Detection limit / least of interest", title=title)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    if len(x) < 10:  # few enough to label each
        panel.set_xticks(x, [f"{value:.3g}" for value in x])


def _cross_talk(panel: "Axes", gases: dict[str, Any]) -> None:
    shares = [
        [abs(gas["cross_talk_ppm"].get(other, np.nan)) / gas["least_ppm"] for other in gases]
        for gas in gases.values()
    ]
    image = panel.imshow(
        np.maximum(shares, _LEAST_SHARE), norm="log", vmin=_LEAST_SHARE, vmax=10, cmap="Reds"
    )
    panel.set_xticks(range(len(gases)), list(gases), rotation=90)
    panel.set_yticks(range(len(gases)), list(gases))
    panel.set(
        xlabel="Gas present, at its most", ylabel="Gas read", title="Cross-talk / least of interest"
    )
    panel.figure.colorbar(image, ax=panel, format="{x:g}")


def _surface(panel: "Axes", gas: str, window: Window) -> None:
    """Draw the error of every window tried, as a multiple of the best's, which has a star."""
    edges = window.surface.edges_per_cm
    ratio = window.surface.sep_ppm[..., 0].T / window.sep_ppm
    panel.pcolormesh(edges, edges, np.ma.masked_invalid(ratio), norm="log", vmin=1, vmax=10)
    panel.plot(
        window.low_per_cm,
        window.high_per_cm,
        marker="*",
        color="tab:red",
        markersize=12,
        clip_on=False,
    )
    title = f"{gas}: {window.low_per_cm:.0f}-{window.high_per_cm:.0f}, {window.sep_ppm:.2g} ppm"
    panel.set(xlabel="Lower edge (cm⁻¹)", ylabel="Upper edge (cm⁻¹)", title=title)
