"""`fabtir report`: the emissions and QA report, or a stack-test worksheet, as a file."""

import argparse
import sys
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

from fabtir.api.reports import ReportFormat, StackTest
from fabtir.client import Client
from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.text.times import in_zone, to_date
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.remote import add_server_arguments, connect

_FORMATS: dict[str, ReportFormat] = {name: name for name in get_args(ReportFormat)} | {
    "htm": "html"
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="the file, or - for stdout; default: a new one, named by date",
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=get_args(ReportFormat),
        help="default: the file's extension, or html",
    )
    parser.add_argument(
        "--table", help="for CSV: one table alone, such as gases, months or tool-gases"
    )
    parser.add_argument(
        "--stack-test",
        type=Path,
        metavar="TEST.toml",
        help="make the Subpart I worksheet for this test instead",
    )
    totals.add_range_arguments(parser)
    totals.add_rule_arguments(parser)
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> None:
    form = _format(args)
    with connect(args) as client:
        name, content = (_worksheet if args.stack_test else _report)(client, args, form)
    if args.output == Path("-"):
        sys.stdout.buffer.write(content)
        return
    path = (
        args.output
        if args.output and not args.output.is_dir()
        else _unused(args.output or Path(), name, form)
    )
    path.write_bytes(content)
    print(f"Wrote {path}")


def _format(args: argparse.Namespace) -> ReportFormat:
    extension = args.output.suffix[1:].lower() if args.output and not args.output.is_dir() else ""
    if extension in ("pdf", "xls") or (extension and extension not in _FORMATS and not args.format):
        raise InputError(
            f"a report is html, xlsx or csv, not {extension}; for a PDF, print the HTML from a browser"
        )
    if args.format and _FORMATS.get(extension, args.format) != args.format:
        raise InputError(f"--format {args.format} does not fit the name {args.output}")
    return _FORMATS[args.format or extension or ("csv" if args.table else "html")]


def _report(client: Client, args: argparse.Namespace, form: ReportFormat) -> tuple[str, bytes]:
    site, (start, end) = client.site(), totals.range_from(args)
    zone = ZoneInfo(site.timezone)
    start, end = to_date(start, end or site.now, zone)
    content = client.report(start, end, format=form, table=args.table, **totals.rules_from(args))
    return (
        f"emissions-{start.astimezone(zone).date()}-to-{min(end, site.now).astimezone(zone).date()}",
        content,
    )


def _worksheet(client: Client, args: argparse.Namespace, form: ReportFormat) -> tuple[str, bytes]:
    if any((args.period, args.start, args.end, args.table, *totals.rules_from(args).values())):
        raise InputError(
            "--stack-test takes its range and rules from the file, and no flag for them"
        )
    given, zone = tomlfile.read(args.stack_test), ZoneInfo(client.site().timezone)
    times = {
        key: in_zone(value, zone)
        for key, value in given.items()
        if key.casefold() in ("start", "end")
    }
    test = tomlfile.validate(StackTest, given | times, str(args.stack_test))
    return f"stack-test-{test.start.astimezone(zone).date()}", client.stack_test_report(
        test, format=form
    )


def _unused(folder: Path, name: str, form: str) -> Path:
    """An earlier report may have been handed in, so a name of our choosing never replaces one."""
    path, number = folder / f"fabtir-{name}.{form}", 1
    while path.exists():
        number += 1
        path = folder / f"fabtir-{name}-{number}.{form}"
    return path
