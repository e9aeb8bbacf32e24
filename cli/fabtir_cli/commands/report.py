"""`fabtir report`: the emissions and QA report, or a stack-test worksheet, as a file."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple, get_args

from fabtir.api import ReportFormat, StackTest
from fabtir.client import Client
from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.text.times import in_zone, to_date
from fabtir.text.zones import Zone
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.remote import add_server_arguments, connect

_FORMAT_OF_EXTENSION: dict[str, ReportFormat] = {name: name for name in get_args(ReportFormat)}
_FORMAT_OF_EXTENSION["htm"] = "html"
# A file with one of these would be opened as what it is not, so not even --format allows them.
_MISLEADING_EXTENSIONS = ("pdf", "xls")


class _Report(NamedTuple):
    """A file's content, and the stem of its name in case the user gives none."""

    stem: str
    content: bytes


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
        help="the kind of file; default: the file's extension, or html",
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
    file_format = _format(args)
    with connect(args) as client:
        if args.stack_test:
            report = _worksheet(client, args, file_format)
        else:
            report = _emissions_report(client, args, file_format)
    if args.output == Path("-"):
        sys.stdout.buffer.write(report.content)
        return
    if _names_a_file(args.output):
        path = args.output
    else:
        path = _unused_path(args.output or Path(), report.stem, file_format)
    path.write_bytes(report.content)
    print(f"Wrote {path}")


def _names_a_file(output: Path | None) -> bool:
    return output is not None and not output.is_dir()


def _format(args: argparse.Namespace) -> ReportFormat:
    """The format that `--format` or the output's extension gives. The two must agree."""
    extension = args.output.suffix[1:].lower() if _names_a_file(args.output) else ""
    implied = _FORMAT_OF_EXTENSION.get(extension)
    stated: ReportFormat | None = args.format
    if extension in _MISLEADING_EXTENSIONS or (extension and not implied and not stated):
        raise InputError(
            f"a report is html, xlsx or csv, not {extension}; "
            "for a PDF, print the HTML from a browser"
        )
    if stated and implied and stated != implied:
        raise InputError(f"--format {stated} does not fit the name {args.output}")
    default: ReportFormat = "csv" if args.table else "html"
    return stated or implied or default


def _emissions_report(
    client: Client, args: argparse.Namespace, file_format: ReportFormat
) -> _Report:
    site = client.site()
    zone = site.zone
    start, end = totals.range_from(args)
    start, end = to_date(start, end or site.now, zone)
    rules = totals.rules_from(args)
    content = client.report(start, end, format=file_format, table=args.table, **rules)
    from_day = start.astimezone(zone).date()
    to_day = min(end, site.now).astimezone(zone).date()
    return _Report(f"emissions-{from_day}-to-{to_day}", content)


def _worksheet(client: Client, args: argparse.Namespace, file_format: ReportFormat) -> _Report:
    if any((args.period, args.start, args.end, args.table, *totals.rules_from(args).values())):
        raise InputError(
            "--stack-test takes its range and rules from the file, and no flag for them"
        )
    given = tomlfile.read(args.stack_test)
    zone = client.site().zone
    test = tomlfile.validate(StackTest, _times_in_zone(given, zone), str(args.stack_test))
    content = client.stack_test_report(test, format=file_format)
    return _Report(f"stack-test-{test.start.astimezone(zone).date()}", content)


def _times_in_zone(table: dict[str, Any], zone: Zone) -> dict[str, Any]:
    """A copy in which each `start` and `end`, at any depth, has a time zone."""
    zoned = dict(table)
    for key, value in table.items():
        if isinstance(value, dict):
            zoned[key] = _times_in_zone(value, zone)
        elif key.casefold() in ("start", "end"):
            zoned[key] = in_zone(value, zone)
    return zoned


def _unused_path(folder: Path, stem: str, extension: str) -> Path:
    """A name that no file has: an earlier report may have been handed in, so none is replaced."""
    path = folder / f"fabtir-{stem}.{extension}"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"fabtir-{stem}-{number}.{extension}"
    return path
