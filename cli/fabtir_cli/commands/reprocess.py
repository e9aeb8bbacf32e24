"""`fabtir reprocess`: analyse archived scans again with another method version."""

import argparse
import sys
import time
from collections.abc import Iterator

from fabtir.errors import UnavailableError
from fabtir_cli.arguments.subcommands import Remote, add_command, identifier
from fabtir_cli.arguments.totals import add_range_arguments, range_from
from fabtir_cli.output.checks import Json, utc
from fabtir_cli.output.terminal import print_table, progress, say

_POLL_S = 0.5
_PATIENCE_S = 60.0


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    command = add_command(commands, "start", "start a job, and follow it", _start)
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("--version", help="default: the method's active version")
    command.add_argument(
        "--point", help="only this point's samples, whichever method analysed them"
    )
    command.add_argument(
        "--instrument", help="only this instrument's, whichever method analysed them"
    )
    command.add_argument("--reason", required=True, help="kept with each new revision")
    command.add_argument(
        "--force", action="store_true", help="use a version that has not passed validation"
    )
    command.add_argument("--no-wait", action="store_true", help="return once the job is queued")
    add_range_arguments(command)

    add_command(commands, "list", "the jobs, newest first", _list).add_argument(
        "--limit", type=int, default=50, help="default: %(default)s"
    )
    add_command(commands, "show", "one job", _show).add_argument(
        "job", type=int, help="as `fabtir reprocess list` shows it"
    )
    add_command(
        commands, "cancel", "stop a job; the revisions that it has made stay", _cancel
    ).add_argument("job", type=int, help="as `fabtir reprocess list` shows it")


def run(args: argparse.Namespace) -> int | None:
    status: int | None = args.command(args)
    return status


def _start(remote: Remote, args: argparse.Namespace) -> int:
    order = {
        key: getattr(args, key) for key in ("version", "point", "instrument", "reason", "force")
    }
    job = remote.client.reprocess(args.method, *range_from(args), **order).model_dump(mode="json")
    if not args.no_wait:
        print(f"Waiting for job {job['id']}; it goes on if you stop waiting.", file=sys.stderr)
        for _ in progress(_percents(remote, job), 100, "Reprocessing"):
            pass
    remote.show(job, _print_job)
    return int(job["state"] in ("failed", "cancelled") or job["failed"] > 0)


def _percents(remote: Remote, job: Json) -> Iterator[int]:
    """Keeps `job` current until it ends, and yields each percent as it is reached."""
    shown, heard = 0, time.monotonic()
    while job["state"] in ("queued", "running"):
        time.sleep(_POLL_S)
        try:
            job |= remote.get(f"reprocessings/{job['id']}")
            heard = time.monotonic()
        except UnavailableError:
            if time.monotonic() - heard > _PATIENCE_S:
                raise
        yield from range(shown, reached := int(100 * job["progress"]))
        shown = max(shown, reached)


def _list(remote: Remote, args: argparse.Namespace) -> None:
    def table(jobs: list[Json]) -> None:
        header = (
            "job",
            "state",
            "progress",
            "method",
            "version",
            "from (UTC)",
            "to (UTC)",
            "revised",
            "covered",
        )
        rows = (
            (
                j["id"],
                j["state"],
                f"{j['progress']:.0%}",
                j["method"],
                j["version"],
                utc(j["start"]),
                utc(j["end"]),
                j["revised"],
                _covered(j),
            )
            for j in jobs
        )
        print_table(header, rows)

    remote.show(list(remote.pages("reprocessings", args.limit)), table)


def _show(remote: Remote, args: argparse.Namespace) -> None:
    remote.show(remote.get(f"reprocessings/{args.job}"), _print_job)


def _cancel(remote: Remote, args: argparse.Namespace) -> None:
    remote.show(remote.call("POST", f"reprocessings/{args.job}/cancel"), _print_job)


def _print_job(job: Json) -> None:
    print(
        f"Job {job['id']}, {job['method']} version {job['version']}: {job['state']} ({job['progress']:.0%})"
    )
    if job["readings"]:
        print(
            "{revised} revised, {unchanged} already on this version, {failed} failed, of {readings} samples.".format(
                **job
            )
        )
        print(f"This version now covers {_covered(job)} of the period's sampled time.")
    elif job["state"] == "done":
        print("The period has no such samples.")
    for note in job["notes"]:
        say(note)


def _covered(job: Json) -> str | None:
    return None if job["covered_share"] is None else f"{job['covered_share']:.1%}"
