"""`fabtir library compare` and `check`: judge reference files, with no server."""

import argparse
import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from fabtir.config import tomlfile
from fabtir.library import Metadata
from fabtir.library.audit import audit
from fabtir.library.comparison import Comparison, compare
from fabtir.library.contents import gas_of
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.spectroscopy.data import Cell
from fabtir_cli.commands.library import flags
from fabtir_cli.commands.library.flags import FILE_HELP, STATED_FLAGS, read_reference
from fabtir_cli.output.checks import FINDING_VERDICTS
from fabtir_cli.output.references import wavenumber_range
from fabtir_cli.output.terminal import print_table
from fabtir_cli.output.totals import rounded

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands


def add_commands(commands: "Commands") -> None:
    summary = "one reference's scale, shift and effective resolution against another"
    parser = flags.add_offline_command(commands, "compare", summary, _compare)
    parser.add_argument("file", help=FILE_HELP)
    parser.add_argument("--against", nargs="+", required=True, metavar="FILE", help=FILE_HELP)
    flags.add_range(parser, "default: the 600 cm-1 that absorb most")
    _add_shared_flags(parser)

    summary = "audit one gas's reference files without importing them"
    parser = flags.add_offline_command(commands, "check", summary, _check)
    parser.add_argument("files", nargs="+", metavar="FILE", help=FILE_HELP)
    flags.add_levels(parser)
    parser.add_argument(
        "--against",
        nargs="+",
        default=[],
        metavar="FILE",
        help="the references to compare with; default: the built-in model",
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
    _add_shared_flags(parser)


def _add_shared_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_format(parser)
    group = parser.add_argument_group(
        "how FILE was recorded, where its header does not say or is wrong"
    )
    for key, options in STATED_FLAGS.items():
        group.add_argument(flags.flag(key), **options)
    group = parser.add_argument_group("tolerances")
    for key, field in AuditLimits.model_fields.items():
        text = f"{field.description}; default: {field.default:g}"
        group.add_argument(flags.flag(key), type=type(field.default), metavar="VALUE", help=text)


def _limits(args: argparse.Namespace) -> AuditLimits:
    tolerances = flags.given(args, AuditLimits.model_fields)
    return tomlfile.validate(AuditLimits, tolerances, "tolerances")


def _compare(args: argparse.Namespace) -> None:
    file = read_reference(args.file, **flags.given(args, STATED_FLAGS))
    against = [read_reference(name) for name in args.against]
    comparison = compare(file, against, flags.ordered(args.range), _limits(args))
    if args.format == "json":
        print(json.dumps(asdict(comparison)))
    else:
        _print_comparison(comparison)


def _print_comparison(comparison: Comparison) -> None:
    cells = {
        "gas": comparison.gas,
        "scale": rounded(comparison.scale, 4),
        "shift cm-1": round(comparison.shift_per_cm, 3),
        "effective resolution cm-1": rounded(comparison.effective_resolution_per_cm, 3),
        "stated": comparison.stated_resolution_per_cm,
        "compared over cm-1": wavenumber_range(comparison.range_per_cm),
        "at K": comparison.temperature_k,
    }
    print_table(list(cells), [list(cells.values())])
    print()
    _print_findings(comparison.findings)


def _check(args: argparse.Namespace) -> int:
    paths = [Path(name) for name in args.files]
    stated = flags.stated_of_each(paths, flags.given(args, STATED_FLAGS), args.level)
    files = [read_reference(name, **stated[Path(name)]) for name in args.files]
    # By way of `Metadata`, which refuses an implausible value and names its likely cause.
    cell = Metadata(
        path_m=args.cell_path_m,
        temperature_k=args.cell_temperature_k,
        pressure_kpa=args.cell_pressure_kpa,
    )
    findings = audit(
        gas_of(files),
        files,
        engine=args.engine,
        range_ppm=flags.ordered(args.range_ppm),
        cell=Cell(**cell.known()),
        against=[read_reference(name) for name in args.against],
        limits=_limits(args),
    )
    passed = all(finding.passed is not False for finding in findings)
    if args.format == "json":
        print(json.dumps({"passed": passed, "findings": [asdict(finding) for finding in findings]}))
    else:
        _print_findings(findings)
    return 0 if passed else 1


def _print_findings(findings: Iterable[AuditFinding]) -> None:
    rows = (
        (finding.rule, FINDING_VERDICTS[finding.passed], finding.detail) for finding in findings
    )
    print_table(("rule", "verdict", "detail"), rows)
