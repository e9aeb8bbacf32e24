"""`fabtir campaign`: mass, factors and a report from one tool's files, with no server."""

import argparse
import json
import shlex
import sys
from pathlib import Path

from fabtir.config import tomlfile
from fabtir.errors import FabtirError, InputError
from fabtir.text.wording import printable
from fabtir_cli.arguments.hints import add_hint_arguments, hints_from
from fabtir_cli.campaign.answer import CampaignResult
from fabtir_cli.campaign.evaluation import evaluate
from fabtir_cli.campaign.example import write_example
from fabtir_cli.campaign.plan import REPORT_NAME, Campaign, load_campaign
from fabtir_cli.campaign.summary import print_summary
from fabtir_cli.campaign.writing import write_report
from fabtir_cli.output.notices import say

_EXAMPLE_FOLDER = Path("campaign-example")
_SOURCE_FLAGS = ("background", "interval_s", "pattern", "subfolders")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        metavar="METHOD.toml",
        help="a method; or, alone, a campaign file: `fabtir init --campaign` writes one",
    )
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        metavar="FOLDER",
        help="a folder of spectra, or a results table",
    )
    parser.add_argument("--example", action="store_true", help="simulate a campaign, and report it")
    parser.add_argument(
        "--format", choices=["table", "json"], default="table", help="how to print it"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help=f"the report's folder (default: {REPORT_NAME}; with --format json, none is written)",
    )
    group = parser.add_argument_group("with no campaign file")
    group.add_argument(
        "--flow-slm",
        type=float,
        metavar="X",
        help="the exhaust's flow at 0 °C and 1 atm, taken as good to 5 %%",
    )
    group.add_argument(
        "--background", type=Path, metavar="FILE", help="a background in place of any other"
    )
    group.add_argument(
        "--interval-s",
        type=float,
        metavar="S",
        help="the time from one scan to the next, for files that state no time",
    )
    group.add_argument("--pattern", help='which files to take, such as "*.spc"')
    group.add_argument(
        "--subfolders", action="store_true", default=None, help="take the files in subfolders too"
    )
    group.add_argument("--runs", type=Path, metavar="FILE", help="a CSV of runs and their feeds")
    group.add_argument(
        "--timezone", metavar="ZONE", help="the zone of times that state none (default: UTC)"
    )
    add_hint_arguments(parser)


def run(args: argparse.Namespace) -> None:
    is_json = args.format == "json"
    try:
        campaign, output = _campaign(args)
        result = evaluate(campaign)
    except (FabtirError, OSError) as error:
        if is_json:
            print(json.dumps({"error": str(error)}))
        raise
    _show(result, is_json=is_json)
    if args.output or args.example or not is_json:
        page, *others = write_report(result, output)
        message = f"Wrote {page}, and beside it {len(others)} files of XLSX, CSV and JSON"
        print(message, file=sys.stderr if is_json else sys.stdout)


def _show(result: CampaignResult, *, is_json: bool) -> None:
    if is_json:
        # In ASCII, which any console's code page can carry.
        print(json.dumps(result.model_dump(mode="json")))
    else:
        print_summary(result)
    sys.stdout.flush()  # the notes follow the results, even where both go to one file
    for note in result.notes:
        say(printable(note))


def _campaign(args: argparse.Namespace) -> tuple[Campaign, Path]:
    """The campaign that the arguments describe, and the folder for its report."""
    source = {key: getattr(args, key) for key in _SOURCE_FLAGS if getattr(args, key) is not None}
    hints = hints_from(args).model_dump(exclude_defaults=True)
    if args.folder and not args.example:
        if args.flow_slm is None:
            raise InputError("give the exhaust's flow with --flow-slm, or use a campaign file")
        content = {
            "name": printable(args.folder.resolve().name)[:200],
            "method": args.file,
            "timezone": args.timezone or "UTC",
            "exhaust": {"path": args.folder, "flow": {"slm": args.flow_slm}, "hints": hints}
            | source,
            "runs": {"file": args.runs},
        }
        campaign = tomlfile.validate(Campaign, content, "the command line")
        return campaign, args.output or Path(REPORT_NAME)

    if args.example == bool(args.file) or (args.file and args.file.is_dir()):
        raise InputError("give METHOD.toml FOLDER --flow-slm X, or a campaign file, or --example")
    path = args.file
    campaign_or_none = load_campaign(path) if path else None
    if source or hints or args.runs or args.timezone or args.flow_slm is not None:
        raise InputError("a campaign file takes only --format and --output; put the rest in it")
    if campaign_or_none:
        return campaign_or_none, args.output or path.parent / REPORT_NAME
    path = write_example(args.output or _EXAMPLE_FOLDER)
    say(f"simulated a campaign; run it again with: fabtir campaign {shlex.quote(str(path))}")
    return load_campaign(path), path.parent / REPORT_NAME
