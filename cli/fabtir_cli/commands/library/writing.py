"""`fabtir library degrade` and `fetch`: write a new reference file, with no server."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from fabtir.errors import InputError
from fabtir.library.degrading import RecordingConditions, degrade_reference
from fabtir.library.fetch import fetch_lines
from fabtir.runtime.settings import load_settings
from fabtir.spectroscopy.data import Apodization
from fabtir_cli.commands.library import flags
from fabtir_cli.commands.library.flags import FILE_HELP, STATED_FLAGS, read_reference

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands

# The mid infrared. A wider range suits more methods, and makes a larger download.
_FETCH_RANGE_PER_CM = (600, 4400)


def add_commands(commands: "Commands") -> None:
    summary = "a reference's absorbance at another resolution and apodization"
    parser = flags.add_offline_command(commands, "degrade", summary, _degrade)
    parser.add_argument("files", nargs="+", metavar="FILE", help=FILE_HELP)
    parser.add_argument(
        "--resolution-per-cm", "--resolution", required=True, **STATED_FLAGS["resolution_per_cm"]
    )
    parser.add_argument(
        "--apodization",
        choices=get_args(Apodization),
        default="norton-beer-medium",
        help="the result's window",
    )
    parser.add_argument(
        "--concentration-ppm", type=float, default=1.0, help="the result's; default: 1"
    )
    parser.add_argument("--path-m", type=float, default=1.0, help="the result's; default: 1")
    parser.add_argument(
        "--temperature-k", type=float, help="the result's; default: the first file's, or 296"
    )
    parser.add_argument(
        "--pressure-kpa", type=float, help="the result's; default: the first file's, or 101.325"
    )
    flags.add_range(parser, "default: all that the reference covers")
    _add_output(parser, "the JCAMP-DX file to write", required=True)

    summary = "download a line list from HITRAN"
    parser = flags.add_offline_command(commands, "fetch", summary, _fetch)
    parser.add_argument("gas", help="name or formula")
    low_per_cm, high_per_cm = _FETCH_RANGE_PER_CM
    flags.add_range(parser, f"default: {low_per_cm} {high_per_cm}")
    parser.add_argument(
        "--hitran-url", help="the server; default: FABTIR_HITRAN_URL, or https://hitran.org"
    )
    _add_output(parser, "default: GAS_LOW-HIGH.par", required=False)


def _add_output(parser: argparse.ArgumentParser, text: str, *, required: bool) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, help=text)
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")


def _check_output(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path}: exists already; specify --force to replace it")


def _degrade(args: argparse.Namespace) -> None:
    if args.output.suffix.lower() not in (".jdx", ".dx"):
        raise InputError(
            f"{args.output}: the suffix must be .jdx, which keeps the level; "
            "`fabtir convert` makes others"
        )
    _check_output(args.output, args.force)
    conditions = RecordingConditions(
        resolution_per_cm=args.resolution_per_cm,
        apodization=args.apodization,
        concentration_ppm=args.concentration_ppm,
        path_m=args.path_m,
        temperature_k=args.temperature_k,
        pressure_kpa=args.pressure_kpa,
        range_per_cm=flags.ordered(args.range),
    )
    degraded = degrade_reference([read_reference(name) for name in args.files], conditions)
    args.output.write_bytes(degraded.jcamp_file)
    kind = "modelled absorbance" if degraded.modelled else "absorbance"
    values = degraded.spectrum.values
    print(f"Wrote the {kind} to {args.output}: {values.size} points, peak {values.max():.4g}")


def _fetch(args: argparse.Namespace) -> None:
    if args.output:
        _check_output(args.output, args.force)  # before the download: HITRAN limits queries
    range_per_cm = flags.ordered(args.range) or _FETCH_RANGE_PER_CM
    file = fetch_lines(args.gas, range_per_cm, args.hitran_url or load_settings().hitran_url)
    output = args.output or Path(file.name)
    _check_output(output, args.force)
    output.write_bytes(file.data)
    print(f"Wrote {len(file.data.splitlines())} lines to {output}")
    print(
        "Name it in a method's `references`, or add it to a site with `fabtir library import`.",
        file=sys.stderr,
    )
