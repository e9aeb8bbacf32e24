"""`python -m fitting`: rebuilds or adds entries of the built-in library."""

import argparse
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from fabtir.errors import FabtirError, InputError
from fabtir.text.wording import one_of
from fitting.building import checked, fitted
from fitting.entries import entry_text, read_entry
from fitting.recipes import RECIPES, read_recipes

_BUILTIN = Path(__file__).parents[1] / "shared" / "fabtir" / "library" / "builtin"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m fitting", description=__doc__)
    parser.add_argument("gases", nargs="*", metavar="GAS", help="default: all that have a recipe")
    parser.add_argument("--data", type=Path, required=True, help="the spectra's folder")
    parser.add_argument("--recipes", type=Path, default=RECIPES)
    parser.add_argument("--entries", type=Path, default=_BUILTIN, help="the folder of GAS.json")
    parser.add_argument("--check-only", action="store_true", help="measure errors, and fit nothing")
    args = parser.parse_args(arguments)
    try:
        _build(args)
    except (FabtirError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0


def _build(args: argparse.Namespace) -> None:
    recipes = read_recipes(args.recipes)
    for gas in args.gases or recipes.gases:
        if gas not in recipes.gases:
            raise InputError(f"{gas} has no recipe; {one_of(gas, list(recipes.gases))}")
        path = args.entries / f"{gas}.json"
        entry = read_entry(path, gas)
        if not args.check_only:
            entry = fitted(entry, recipes, args.data)
        entry = checked(entry, recipes, args.data)
        path.write_text(entry_text(entry), encoding="utf-8")
        for check in entry["checks"]:
            low, high = check["region"]
            where = f"{check['against']}, {check['temperature_k']:g} K, {low:g}-{high:g} cm-1"
            print(f"{gas}: {check['error']:+.1%} against {where}", flush=True)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    sys.exit(main())
