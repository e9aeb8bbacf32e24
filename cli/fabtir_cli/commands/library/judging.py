"""The `fabtir library` commands that work on local files, with no server."""

import argparse
import json
import sys
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats import Document, jcamp
from fabtir.library import (
    BUILTIN_GASES,
    Metadata,
    ReferenceFile,
    builtin_absorber,
    builtin_model,
    builtin_reference,
    load_absorber,
)
from fabtir.library.audit import audit
from fabtir.library.comparison import compare
from fabtir.library.contents import gas_of, usable
from fabtir.library.fetch import fetch_lines
from fabtir.library.headers import CONCENTRATION_LABEL, MODELLED_LABEL
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.library.reference import ReferenceUnit
from fabtir.runtime.settings import load_settings
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.data import Apodization, Cell
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir_cli.output.terminal import print_table

_BUILTIN = "builtin:"
_FILE_HELP = "a reference file, or builtin:GAS"
STATED_FLAGS: dict[str, dict[str, Any]] = {
    "gas": {"help": "name, formula or CAS number"},
    "concentration_ppm": {"type": float, "help": "of the gas that was recorded"},
    "path_m": {"type": float, "help": "of the cell"},
    "temperature_k": {"type": float, "help": "in kelvin"},
    "pressure_kpa": {"type": float, "help": "absolute"},
    "resolution_per_cm": {"type": float, "help": "1 / maximum optical path difference"},
    "apodization": {"choices": get_args(Apodization)},
    "unit": {"choices": get_args(ReferenceUnit), "help": "what the values are"},
}
_VERDICTS = {True: "pass", False: "FAIL", None: "note"}


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    def command(
        name: str, summary: str, run: Callable[[argparse.Namespace], int | None]
    ) -> argparse.ArgumentParser:
        parser = subparsers.add_parser(name, help=summary, description=summary)
        parser.set_defaults(run=run)
        return parser

    parser = command(
        "builtin", "list the modelled gases, or show one's sources and limits", _builtin
    )
    parser.add_argument("gas", nargs="?", help="default: all")
    _add_format(parser)

    parser = command(
        "compare", "one reference's scale, shift and effective resolution against another", _compare
    )
    parser.add_argument("file", help=_FILE_HELP)
    parser.add_argument("--against", nargs="+", required=True, metavar="FILE", help=_FILE_HELP)
    _add_range(parser, "default: the 600 cm-1 that absorb most")
    _add_judging(parser)

    parser = command("check", "audit one gas's reference files without importing them", _check)
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILE_HELP)
    parser.add_argument(
        "--against", nargs="+", default=[], metavar="FILE", help="default: the built-in model"
    )
    parser.add_argument(
        "--engine",
        choices=("forward", "cls"),
        default="forward",
        help="cls adds the protocol's rules",
    )
    parser.add_argument(
        "--range-ppm", nargs=2, type=float, metavar=("LEAST", "MOST"), help="expected in the cell"
    )
    for key in ("path-m", "temperature-k", "pressure-kpa"):
        parser.add_argument(
            f"--cell-{key}", type=float, metavar="VALUE", help="of the cell that is to be analysed"
        )
    _add_judging(parser)

    parser = command(
        "degrade", "a reference's absorbance at another resolution and apodization", _degrade
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILE_HELP)
    parser.add_argument(
        "--resolution-per-cm", "--resolution", required=True, **STATED_FLAGS["resolution_per_cm"]
    )
    parser.add_argument(
        "--apodization", choices=get_args(Apodization), default="norton-beer-medium"
    )
    parser.add_argument("--concentration-ppm", type=float, default=1.0, help="default: 1")
    parser.add_argument("--path-m", type=float, default=1.0, help="default: 1")
    parser.add_argument("--temperature-k", type=float, help="default: the first file's, or 296")
    parser.add_argument("--pressure-kpa", type=float, help="default: the first file's, or 101.325")
    _add_range(parser, "default: all that the reference covers")
    _add_output(parser, "the JCAMP-DX file to write", required=True)

    parser = command("fetch", "download a line list from HITRAN", _fetch)
    parser.add_argument("gas", help="name or formula")
    _add_range(parser, "default: 600 4400")
    parser.add_argument("--hitran-url", help="default: FABTIR_HITRAN_URL, or https://hitran.org")
    _add_output(parser, "default: GAS_LOW-HIGH.par", required=False)


def _add_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=("table", "json"), default="table")


def _add_range(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help=f"in cm-1; {default}"
    )


def _add_output(parser: argparse.ArgumentParser, text: str, required: bool) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, help=text)
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")


def _add_judging(parser: argparse.ArgumentParser) -> None:
    _add_format(parser)
    group = parser.add_argument_group(
        "how FILE was recorded, where its header does not say or is wrong"
    )
    for key, options in STATED_FLAGS.items():
        group.add_argument(f"--{key.replace('_', '-')}", **options)
    group = parser.add_argument_group("tolerances")
    for key, field in AuditLimits.model_fields.items():
        text = f"{field.description}; default: {field.default:g}"
        group.add_argument(
            f"--{key.replace('_', '-')}", type=type(field.default), metavar="VALUE", help=text
        )


def _given(args: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(args, key)) is not None}


def _limits(args: argparse.Namespace) -> AuditLimits:
    return tomlfile.validate(AuditLimits, _given(args, AuditLimits.model_fields), "tolerances")


def _pair(values: list[float] | None) -> tuple[float, float] | None:
    return (min(values), max(values)) if values else None


def _read(name: str, **stated: Any) -> ReferenceFile:
    if name.startswith(_BUILTIN):
        return builtin_reference(name.removeprefix(_BUILTIN))
    return ReferenceFile.read(name, **stated)


def _print_findings(findings: Iterable[AuditFinding]) -> None:
    print_table(
        ("rule", "verdict", "detail"), ((f.rule, _VERDICTS[f.passed], f.detail) for f in findings)
    )


def _check_output(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; specify --force to replace it")


def _builtin(args: argparse.Namespace) -> None:
    models = [builtin_model(gas) for gas in ([args.gas] if args.gas else BUILTIN_GASES)]
    if args.format == "json":
        print(
            json.dumps(
                [model.model_dump(exclude_defaults=True) | {"modelled": True} for model in models]
            )
        )
    elif args.gas:
        model, absorber = models[0], builtin_absorber(args.gas)
        print(
            f"{model.gas}: modelled, not measured; uncertain by about {model.relative_uncertainty:.0%}"
        )
        print(
            "For {:g}-{:g} K and {:g}-{:g} kPa".format(
                *absorber.temperature_range_k, *absorber.pressure_range_kpa
            )
        )
        print(
            textwrap.fill(f"Source: {model.source}", 100),
            textwrap.fill(f"Limits: {model.limits}", 100),
            "",
            sep="\n",
        )
        print_table(
            ("band", "cm/molecule", "figures"),
            ((band.name, band.area, band.basis) for band in model.bands),
        )
    else:
        rows = (
            (
                model.gas,
                "lines" if model.broadening else "contours",
                round(100 * model.relative_uncertainty),
                " and ".join(sorted({band.basis for band in model.bands})),
            )
            for model in models
        )
        print_table(("gas", "modelled as", "uncertainty %", "figures"), rows)
        print(
            "\nRecalled figures are not verified. `fabtir library builtin GAS` gives a gas's sources and limits."
        )


def _compare(args: argparse.Namespace) -> None:
    file = _read(args.file, **_given(args, STATED_FLAGS))
    result = compare(file, [_read(name) for name in args.against], _pair(args.range), _limits(args))
    if args.format == "json":
        print(json.dumps(asdict(result)))
        return
    print_table(
        (
            "gas",
            "scale",
            "shift cm-1",
            "effective resolution cm-1",
            "stated",
            "compared over cm-1",
            "at K",
        ),
        [
            (
                result.gas,
                float(f"{result.scale:.4g}"),
                round(result.shift_per_cm, 3),
                result.effective_resolution_per_cm
                and float(f"{result.effective_resolution_per_cm:.3g}"),
                result.stated_resolution_per_cm,
                "{:.0f}-{:.0f}".format(*result.range_per_cm),
                result.temperature_k,
            )
        ],
    )
    print()
    _print_findings(result.findings)


def _check(args: argparse.Namespace) -> int:
    files = [_read(name, **_given(args, STATED_FLAGS)) for name in args.files]
    cell = Metadata(
        path_m=args.cell_path_m,
        temperature_k=args.cell_temperature_k,
        pressure_kpa=args.cell_pressure_kpa,
    )
    findings = audit(
        gas_of(files),
        files,
        engine=args.engine,
        range_ppm=_pair(args.range_ppm),
        cell=Cell(**cell.known()),
        against=[_read(name) for name in args.against],
        limits=_limits(args),
    )
    passed = all(finding.passed is not False for finding in findings)
    if args.format == "json":
        print(json.dumps({"passed": passed, "findings": [asdict(finding) for finding in findings]}))
    else:
        _print_findings(findings)
    return 0 if passed else 1


def _degrade(args: argparse.Namespace) -> None:
    if args.output.suffix.lower() not in (".jdx", ".dx"):
        raise InputError(
            f"{args.output}: the suffix must be .jdx, which keeps the level; `fabtir convert` makes others"
        )
    _check_output(args.output, args.force)
    Metadata(
        **_given(
            args,
            ("concentration_ppm", "path_m", "temperature_k", "pressure_kpa", "resolution_per_cm"),
        )
    )
    files = [_read(name) for name in args.files]
    gas, recorded = gas_of(files), usable(files[0]).metadata
    absorber = load_absorber(gas, files)
    temperature_k = args.temperature_k or recorded.temperature_k or REFERENCE_K
    pressure_kpa = args.pressure_kpa or recorded.pressure_kpa or ATMOSPHERE_KPA
    for value, (low, high), unit in (
        (temperature_k, absorber.temperature_range_k, "K"),
        (pressure_kpa, absorber.pressure_range_kpa, "kPa"),
    ):
        if not low <= value <= high:
            raise InputError(
                f"the reference holds from {low:.4g} to {high:.4g} {unit}, not at {value:.4g} {unit}"
            )
    shape = LineShape(1 / args.resolution_per_cm, args.apodization)
    level = (args.concentration_ppm, args.path_m, temperature_k, pressure_kpa)
    spectrum = degrade(absorber, shape, *level, _pair(args.range))
    labels = {
        "ORIGIN": f"fabtir, degraded from {', '.join(file.name for file in files)}",
        "RESOLUTION": f"{args.resolution_per_cm:g}",
        CONCENTRATION_LABEL: f"{args.concentration_ppm:.10g} ppm",
    } | ({MODELLED_LABEL: "computed from constants, not measured"} if absorber.modelled else {})
    source = Document(jcamp.NAME, cell=Cell(*level[1:]), metadata=labels)
    args.output.write_bytes(jcamp.write({gas: spectrum}, source))
    kind = "modelled absorbance" if absorber.modelled else "absorbance"
    print(
        f"Wrote the {kind} to {args.output}: {spectrum.values.size} points, peak {spectrum.values.max():.4g}"
    )


def _fetch(args: argparse.Namespace) -> None:
    if args.output:
        _check_output(args.output, args.force)
    file = fetch_lines(
        args.gas, _pair(args.range) or (600, 4400), args.hitran_url or load_settings().hitran_url
    )
    output = args.output or Path(file.name)
    _check_output(output, args.force)
    output.write_bytes(file.data)
    print(f"Wrote {len(file.data.splitlines())} lines to {output}")
    print(
        "Name it in a method's `references`, or add it to a site with `fabtir library import`.",
        file=sys.stderr,
    )
