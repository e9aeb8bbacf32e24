"""`fabtir demo`: the embedded stack with a simulated fab."""

import argparse
from pathlib import Path

from fabtir.errors import InputError
from fabtir.site import load_site
from fabtir_cli.demo.progress import plan_history
from fabtir_cli.demo.site import ensure_site
from fabtir_cli.embedded.stack import EmbeddedStack, claim
from fabtir_cli.embedded.state import DEMO_DIR

_DEFAULT_TOOLS = 3
_MAX_TOOLS = 100
_MAX_HISTORY_H = 31 * 24  # a month


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, help="the gateway's port (default: a free one)")
    parser.add_argument(
        "--data-dir",
        type=Path,
        default=DEMO_DIR,
        help="where it is stored; a second start carries on (default: %(default)s)",
    )
    parser.add_argument(
        "--tools", type=int, help=f"how many tools the fab has (default: {_DEFAULT_TOOLS})"
    )
    parser.add_argument(
        "--history-hours",
        type=float,
        default=24,
        help="the past that a new folder opens with (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    if args.tools is not None and not 1 <= args.tools <= _MAX_TOOLS:
        raise InputError(f"--tools is {args.tools}; it must be from 1 to {_MAX_TOOLS}")
    if not 0 <= args.history_hours <= _MAX_HISTORY_H:
        raise InputError(
            f"--history-hours is {args.history_hours:g}; it must be from 0 to {_MAX_HISTORY_H}"
        )
    with claim(args.data_dir):
        site = load_site(ensure_site(args.data_dir, args.tools, _DEFAULT_TOOLS))
        plan_history(args.data_dir, args.history_hours)
        with EmbeddedStack(site, args.data_dir, port=args.port, anonymous_reads=True) as stack:
            headline = (
                "fabtir is running a simulated fab. "
                "On a first start, its history fills in over a minute or two.\n"
                "Reading needs no key. To break things in the console, sign in with the admin key."
            )
            stack.run(headline, companion="fabtir_cli.demo")
