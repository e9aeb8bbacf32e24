"""`fabtir design`: what a method would achieve, and how to set up the instrument for it."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fabtir.analysis.design import MODULATION_ERROR, TEMPERATURE_ERROR_K, Experiment, Noise, best
from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.methods import Method, MethodDefinition, load_method
from fabtir.text.wording import one_of
from fabtir_cli.arguments.scans import say
from fabtir_cli.output import designplot, fitplot
from fabtir_cli.output.terminal import print_table, progress

_ASSUMED_RESOLUTION_PER_CM = 1.0
_NOISE_OPTIONS = {
    "rms": (
        "--noise",
        "RMS",
        "absorbance noise at the starting path and resolution, as `fabtir noise` gives it",
    ),
    "fixed_rms": (
        "--fixed-noise",
        "RMS",
        "further noise that the cell's loss does not raise, such as a second beam's",
    ),
    "transmittance": (
        "--cell-transmittance",
        "T",
        "share of the light left after each --cell-section of path",
    ),
    "section_m": ("--cell-section", "METRES", "such as one pass of a White cell"),
    "exponent": (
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
        help="ppm, in place of its range_ppm",
    )
    parser.add_argument(
        "--path", type=float, metavar="METRES", help="to start from, in place of the method's"
    )
    parser.add_argument(
        "--resolution", type=float, metavar="CM-1", help="likewise (default: the method's, else 1)"
    )
    for key, (flag, metavar, text) in _NOISE_OPTIONS.items():
        default = Noise.model_fields[key].default
        parser.add_argument(
            flag, dest=key, type=float, metavar=metavar, help=f"{text} (default: {default:g})"
        )
    parser.add_argument("--format", choices=["table", "json"], default="table")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the whole study (PNG, SVG, PDF)"
    )


def run(args: argparse.Namespace) -> None:
    if args.plot:
        fitplot.check_target(args.plot)
    method = _adjusted(load_method(args.method), args)
    report = _study(experiment := Experiment(method, _noise(args)))
    if args.format == "json":
        print(json.dumps(report))
    else:
        _print(report)
    if args.plot:
        designplot.draw(args.plot, experiment, report)
    if method.modelled_gases:
        modelled = ", ".join(method.modelled_gases)
        say(f"modelled references, not measured ones, stand behind {modelled}")


def _noise(args: argparse.Namespace) -> Noise:
    given = {key: value for key in _NOISE_OPTIONS if (value := getattr(args, key)) is not None}
    for key, value in given.items():
        tomlfile.validate(Noise, {key: value}, _NOISE_OPTIONS[key][0])
    return Noise(**given)


def _adjusted(method: Method, args: argparse.Namespace) -> Method:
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
    return Method(
        tomlfile.validate(MethodDefinition, settings, "the command line"), method.references
    )


def _study(experiment: Experiment) -> dict[str, Any]:
    steps: list[Any] = [
        lambda: experiment.detection_limits(crowded=False),
        lambda: experiment.detection_limits(crowded=True),
        experiment.cross_talk,
        lambda: experiment.windows,
        lambda: experiment.paths,
        lambda: experiment.resolutions,
    ]
    clean, crowded, cross_talk, windows, paths, resolutions = (
        s() for s in progress(steps, len(steps), "Simulating")
    )
    path, resolution = best(paths), best(resolutions)
    gases = {
        gas: {
            "range_ppm": span,
            "least_ppm": experiment.least_ppm[gas],
            "detection_limit_ppm": clean[gas],
            "crowded_detection_limit_ppm": crowded[gas],
            "cross_talk_ppm": {
                other: read[gas] for other, read in cross_talk.items() if other != gas
            },
            "window_per_cm": [windows[gas].low_per_cm, windows[gas].high_per_cm]
            if gas in windows
            else None,
            "sep_ppm": windows[gas].sep_ppm if gas in windows else None,
            "modelled": gas in experiment.method.modelled_gases,
        }
        for gas, span in experiment.ranges_ppm.items()
    }
    return {
        "method": experiment.method.name,
        "path_m": experiment.path_m,
        "resolution_per_cm": experiment.resolution_per_cm,
        "noise_rms": experiment.noise_rms,
        "gases": gases,
        "recommended": {
            "path_m": path and path.path_m,
            "resolution_per_cm": resolution and resolution.resolution_per_cm,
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
    source, ppm = max(
        gas["cross_talk_ppm"].items(), key=lambda pair: abs(pair[1]), default=(None, None)
    )
    numbers = (gas["detection_limit_ppm"], gas["crowded_detection_limit_ppm"], ppm, gas["sep_ppm"])
    clean, crowded, ppm, sep = (None if value is None else _rounded(value) for value in numbers)
    window = gas["window_per_cm"] and "{:.0f}-{:.0f}".format(*gas["window_per_cm"])
    return name, "{:g}-{:g}".format(*gas["range_ppm"]), clean, crowded, ppm, source, window, sep


def _rounded(ppm: float) -> float:
    return float(f"{ppm:.2g}")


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
