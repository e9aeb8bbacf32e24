"""`fabtir library builtin`: the modelled gases, with their sources and limits."""

import argparse
import json
import textwrap
from typing import TYPE_CHECKING

from fabtir.gwp import why_no_gwp
from fabtir.library import BUILTIN_GASES, builtin_absorber, builtin_model
from fabtir.spectroscopy.absorption.bands.constants import Check
from fabtir.spectroscopy.absorption.extrapolation import HOT_K, uncertainty_at
from fabtir_cli.commands.library import flags
from fabtir_cli.output.terminal import print_table

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands

_PROSE_COLUMNS = 100  # wider takes fewer lines, and wraps again on a narrow terminal


def add_commands(commands: "Commands") -> None:
    summary = "list the modelled gases, or show one's sources and limits"
    parser = flags.add_offline_command(commands, "builtin", summary, _builtin)
    parser.add_argument("gas", nargs="?", help="only this gas; default: all")
    flags.add_format(parser)


def _builtin(args: argparse.Namespace) -> None:
    if args.format == "json":
        gases = [args.gas] if args.gas else BUILTIN_GASES
        models = [builtin_model(gas).model_dump(exclude_defaults=True) for gas in gases]
        print(json.dumps([model | {"modelled": True} for model in models]))
    elif args.gas:
        _print_gas(args.gas)
    else:
        _print_all()


def _print_gas(gas: str) -> None:
    model = builtin_model(gas)
    absorber = builtin_absorber(gas)
    low_k, high_k = absorber.temperature_range_k
    low_kpa, high_kpa = absorber.pressure_range_kpa
    uncertainty = f"{model.relative_uncertainty:.0%}"
    print(f"{model.gas}: modelled, not measured; uncertain by about {uncertainty}")
    print(f"At 191 °C, by about {uncertainty_at(absorber, HOT_K):.0%}")
    print(f"For {low_k:g}-{high_k:g} K and {low_kpa:g}-{high_kpa:g} kPa")
    if reason := why_no_gwp(gas):
        print(f"It has no GWP: {reason}")
    print(textwrap.fill(f"Source: {model.source}", _PROSE_COLUMNS))
    print(textwrap.fill(f"Limits: {model.limits}", _PROSE_COLUMNS))
    print()
    rows = ((band.name, band.area, band.basis) for band in model.bands)
    print_table(("band", "cm/molecule", "figures"), rows)
    print()
    headings = ("checked against", "cm-1", "K", "worst error %", "independent of the fit")
    print_table(headings, map(_check_row, model.checks))


def _check_row(check: Check) -> tuple[str, str, int, str, str]:
    low, high = check.region
    region = f"{low:g}-{high:g}"
    independent = "yes" if check.independent else "no"
    return (
        check.against,
        region,
        round(check.temperature_k),
        f"{100 * check.error:+.1f}",
        independent,
    )


def _print_all() -> None:
    rows = []
    for gas in BUILTIN_GASES:
        model = builtin_model(gas)
        modelled_as = "lines" if model.broadening else "contours"
        uncertainty_percent = round(100 * model.relative_uncertainty)
        bases = sorted({band.basis for band in model.bands})
        rows.append((model.gas, modelled_as, uncertainty_percent, " and ".join(bases)))
    print_table(("gas", "modelled as", "uncertainty %", "figures"), rows)
    print(
        "\nRecalled figures are not verified. "
        "`fabtir library builtin GAS` gives a gas's sources, limits and measured errors."
    )
