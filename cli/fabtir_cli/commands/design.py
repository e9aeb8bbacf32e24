"""`fabtir design`: what a method would achieve, and how to set up the instrument for it."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from fabtir.analysis.design import MODULATION_ERROR, TEMPERATURE_ERROR_K, Experiment, Noise, best
from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.methods import Method, MethodDefinition, load_method
from fabtir.text.wording import one_of
from fabtir_cli.output import designplot, fitplot
from fabtir_cli.output.notices import say_modelled
from fabtir_cli.output.terminal import print_table, progress

_ASSUMED_RESOLUTION_PER_CM = 1.0  # for a method that leaves it to the scans


class _Option(NamedTuple):
    flag: str
    metavar: str
    help: str


# By the field of `Noise` that each sets.
_NOISE_OPTIONS = {
    "rms": _Option(
        "--noise",
        "RMS",
        "absorbance noise at the starting path and resolution, as `fabtir noise` gives it",
    ),
    "fixed_rms": _Option(
        "--fixed-noise",
        "RMS",
        "further noise that the cell's loss does not raise, such as a second beam's",
    ),
    "transmittance": _Option(
        "--cell-transmittance", "T", "share of the light left after each --cell-section of path"
    ),
    "section_m": _Option(
        "--cell-section", "METRES", "that length of path, such as one pass of a White cell"
    ),
    "exponent": _Option(
        "--noise-exponent",
        "N",
        "noise goes as resolution^-N: 1 in a fixed time, 0.5 for a fixed count",
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "method", type=Path, metavar="METHOD.toml", help="gases, ranges, instrument and cell"
    )
    parser.add_argument(
        "--range",
        action="append",
        default=[],
        metavar="GAS=LEAST:MOST",
        help="ppm in place of its range_ppm; a LEAST of 0 means a thousandth of MOST",
    )
    parser.add_argument(
        "--path",
        type=float,
        metavar="METRES",
        help="the path to start from, in place of the method's",
    )
    parser.add_argument(
        "--resolution",
        type=float,
        metavar="CM-1",
        help="the resolution to start from (default: the method's, else 1)",
    )
    for key, (flag, metavar, text) in _NOISE_OPTIONS.items():
        default = Noise.model_fields[key].default
        parser.add_argument(
            flag, dest=key, type=float, metavar=metavar, help=f"{text} (default: {default:g})"
        )
    parser.add_argument(
        "--format",
        choices=["table", "json"],
        default="table",
        help="json holds every trial, and the whole cross-talk matrix",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the whole study (PNG, SVG, PDF)"
    )


def run(args: argparse.Namespace) -> None:
    if args.plot:
        fitplot.check_target(args.plot)
    method = _adjusted(load_method(args.method), args)
    experiment = Experiment(method, _noise(args))
    report = _study(experiment)
    if args.format == "json":
        print(json.dumps(report))
    else:
        _print(report)
    if args.plot:
        designplot.draw(args.plot, experiment, report)
    say_modelled(method.modelled_gases)


def _noise(args: argparse.Namespace) -> Noise:
    """The noise that the flags describe. Each is checked alone, so that an error names its flag."""
    given = {}
    for key, option in _NOISE_OPTIONS.items():
        value = getattr(args, key)
        if value is not None:
            tomlfile.validate(Noise, {key: value}, option.flag)
            given[key] = value
    return Noise(**given)


def _adjusted(method: Method, args: argparse.Namespace) -> Method:
    """The method, with the path, resolution and ranges of the command line."""
    settings = method.definition.model_dump(mode="json", exclude_none=True)
    if args.path is not None:
        settings["cell"]["path_m"] = args.path
    if args.resolution is not None and not 0.01 <= args.resolution <= 200:
        raise InputError(f"--resolution {args.resolution:g} must be from 0.01 to 200 cm-1")
    if args.resolution or "max_opd_cm" not in settings["instrument"]:
        settings["instrument"]["max_opd_cm"] = 1 / (args.resolution or _ASSUMED_RESOLUTION_PER_CM)
    for text in args.range:
        name, _, span = text.rpartition("=")
        gas = next((gas for gas in settings["gas"] if same_gas(gas["name"], name)), None)
        if gas is None or span.count(":") != 1:
            raise InputError(
                f"--range {text} must be GAS=LEAST:MOST in ppm; {one_of(name, method.gases)}"
            )
        gas["range_ppm"] = span.split(":")
    definition = tomlfile.validate(MethodDefinition, settings, "the command line")
    return Method(definition, method.references)


def _study(experiment: Experiment) -> dict[str, Any]:
    """Run every simulation, and return what `--format json` prints."""
    steps: list[Any] = [
        lambda: experiment.detection_limits(crowded=False),
        lambda: experiment.detection_limits(crowded=True),
        experiment.cross_talk,
        lambda: experiment.windows,
        lambda: experiment.paths,
        lambda: experiment.resolutions,
    ]
    results = [step() for step in progress(steps, len(steps), "Simulating")]
    clean_ppm, crowded_ppm, cross_talk, windows, paths, resolutions = results
    gases = {}
    for gas, range_ppm in experiment.ranges_ppm.items():
        window = windows.get(gas)
        gases[gas] = {
            "range_ppm": range_ppm,
            "least_ppm": experiment.least_ppm[gas],
            "detection_limit_ppm": clean_ppm[gas],
            "crowded_detection_limit_ppm": crowded_ppm[gas],
            "cross_talk_ppm": {
                other: read_ppm[gas] for other, read_ppm in cross_talk.items() if other != gas
            },
            "window_per_cm": [window.low_per_cm, window.high_per_cm] if window else None,
            "sep_ppm": window.sep_ppm if window else None,
            "modelled": gas in experiment.method.modelled_gases,
        }
    best_path = best(paths)
    best_resolution = best(resolutions)
    return {
        "method": experiment.method.name,
        "path_m": experiment.path_m,
        "resolution_per_cm": experiment.resolution_per_cm,
        "noise_rms": experiment.noise_rms,
        "gases": gases,
        "recommended": {
            "path_m": best_path.path_m if best_path else None,
            "resolution_per_cm": best_resolution.resolution_per_cm if best_resolution else None,
        },
        "paths": [asdict(trial) for trial in paths],
        "resolutions": [asdict(trial) for trial in resolutions],
    }


def _print(report: dict[str, Any]) -> None:
    setting = f"{report['path_m']:g} m and {report['resolution_per_cm']:.3g} cm-1"
    print(f"At {setting}, with absorbance noise of {report['noise_rms']:.2g}:\n")
    header = (
        "gas",
        "range ppm",
        "detection limit",
        "crowded",
        "worst cross-talk",
        "from",
        "CLS window cm-1",
        "SEP",
    )
    print_table(header, (_row(name, gas) for name, gas in report["gases"].items()))
    print(
        "\nAll in ppm. Crowded: with every other gas at its most. "
        "Cross-talk: from one gas at its most, with the cell\n"
        f"{TEMPERATURE_ERROR_K:g} K warmer than stated "
        f"and {MODULATION_ERROR:.0%} of the modulation lost.\n"
    )
    print(_advice(report, "Path", "paths", "path_m", "m"))
    print(_advice(report, "Resolution", "resolutions", "resolution_per_cm", "cm-1"))


def _row(name: str, gas: dict[str, Any]) -> tuple[object, ...]:
    cross_talk_ppm = gas["cross_talk_ppm"]
    worst_source = max(cross_talk_ppm, key=lambda other: abs(cross_talk_ppm[other]), default=None)
    least_ppm, most_ppm = gas["range_ppm"]
    window = None
    if gas["window_per_cm"]:
        low_per_cm, high_per_cm = gas["window_per_cm"]
        window = f"{low_per_cm:.0f}-{high_per_cm:.0f}"
    return (
        name,
        f"{least_ppm:g}-{most_ppm:g}",
        _rounded(gas["detection_limit_ppm"]),
        _rounded(gas["crowded_detection_limit_ppm"]),
        _rounded(cross_talk_ppm.get(worst_source)),
        worst_source,
        window,
        _rounded(gas["sep_ppm"]),
    )


def _rounded(ppm: float | None) -> float | None:
    return None if ppm is None else float(f"{ppm:.2g}")


def _advice(report: dict[str, Any], title: str, sweep: str, key: str, unit: str) -> str:
    """Say which value of `key` is best among the trials of a sweep, and what limits it."""
    value = report["recommended"][key]
    trials = report[sweep]
    if value is None:
        saturated = ", ".join(trials[0]["saturated"])
        return f"{title}: none will do, since {saturated} saturates; shorten the path"
    chosen = next(index for index, trial in enumerate(trials) if trial[key] == value)
    limits_ppm = trials[chosen]["limits_ppm"]
    hardest = max(limits_ppm, key=lambda gas: limits_ppm[gas] / report["gases"][gas]["least_ppm"])
    text = (
        f"{title}: {value:.3g} {unit}. The hardest gas, {hardest}, "
        f"is then detected from {_rounded(limits_ppm[hardest]):g} ppm"
    )
    if trials[chosen]["score"] > 1:
        text += ", which misses its range"
    is_last = chosen == len(trials) - 1
    if not is_last and trials[chosen + 1]["saturated"]:
        return f"{text}. Beyond it {', '.join(trials[chosen + 1]['saturated'])} would saturate."
    if chosen == 0 or is_last:
        return f"{text}. This is the end of what was tried."
    return f"{text}."
