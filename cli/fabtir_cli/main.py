"""Entry point: finds the command, and turns expected failures into one message and a status."""

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import fabtir
from fabtir_cli.output.notices import say

_INTERRUPTED_STATUS = 130  # as a shell reports SIGINT

# Only the chosen command's module is imported, so that each starts quickly.
COMMANDS = {
    "demo": "start the whole stack with a simulated fab",
    "init": "write a commented site file that works, a campaign file or a ready method",
    "up": "start the whole stack for a site",
    "site": "apply an edited site or method file while it runs; list past edits",
    "analyze": "concentrations from files, with no server",
    "campaign": "mass, factors and a report from one tool's files, with no server",
    "spectrum": "print a file's spectrum",
    "convert": "write a spectrum as JCAMP-DX, SPC or CSV",
    "identify": "rank the gases that explain a residual",
    "characterize": "learn an instrument from ordinary scans, and write a method for it",
    "noise": "an instrument's noise, from 100 % lines",
    "design": "predict detection limits; recommend windows, resolution and path",
    "library": "import, list, audit and compare references",
    "method": "draft, validate, activate and roll back methods",
    "check": "run and list quality checks",
    "validity": "invalidate or restore a period; read the audit log",
    "correct": "mend a past flow or scale, withdraw readings, or mark a time as idle",
    "instrument": "pause or resume an instrument, or take a background",
    "status": "the state of a running site",
    "emissions": "emission totals from a running site",
    "period": "close a period, and see whether it is still as filed",
    "runs": "import process runs, and show their emission factors",
    "report": "an emissions and QA report as HTML, XLSX or CSV",
    "export": "save a period as a bundle that can be verified offline",
    "verify": "recompute a bundle's results",
    "reprocess": "analyse archived scans again with another method",
    "scada": "the Modbus register and OPC UA node of every live value",
    "keys": "create, list and revoke API keys",
    "notify": "send a test message by e-mail, Teams, Slack or webhook",
    "doctor": "say what is wrong with a site",
    "backup": "save a site's database to one file",
    "restore": "load a backup into an empty database",
    "secrets": "generate a deployment's passwords, certificates and instruments' credentials",
    "roles": "give the services and Grafana their roles in a database",
    "acquirer": "run the acquirer service",
    "analyzer": "run the analyzer service",
    "calibrator": "run the calibrator service",
    "gateway": "run the gateway service",
}


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, since that is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"fabtir {fabtir.__version__}")
        parser.exit()


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Keep the garbage collector off what imports make, which lives as long as the process."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` or else the command line names, and return its status."""
    # The matrix products are small, so threads only cost; scale with processes.
    # This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from fabtir.errors import FabtirError

    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    with _lasting_objects() if argv is None else nullcontext():
        args = build_parser(words[0]).parse_args(words)
    try:
        status = int(args.run(args) or 0)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough, as with `| head`. Python flushes once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (FabtirError, OSError) as error:
        say(str(error))
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
    return status


def build_parser(chosen: str) -> argparse.ArgumentParser:
    """Make a parser that lists every command, and knows the arguments of the chosen one."""
    parser = argparse.ArgumentParser(
        prog="fabtir",
        description="FTIR monitoring of a fab's exhaust.",
        epilog="New here? Try `fabtir demo`, then follow docs/first-report.md.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show program's version number and exit"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary.replace("%", "%%"), description=summary)
        if name == chosen:
            module = importlib.import_module(f"fabtir_cli.commands.{name}")
            command.set_defaults(run=module.run)
            module.configure(command)
    return parser
