"""`fabtir reprocess`: analyse archived scans again with another method version."""

import argparse
import sys
from collections.abc import Iterator

from fabtir.api import Reach, Reprocessing
from fabtir.client import Client
from fabtir.client.workflows import follow_reprocessing
from fabtir_cli.arguments.subcommands import (
    add_command,
    add_commands,
    first,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.arguments.totals import add_range_arguments, range_from
from fabtir_cli.output.checks import utc
from fabtir_cli.output.terminal import print_line, print_table, progress


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    command = add_command(commands, "start", "start a job, and follow it", _start)
    command.add_argument("method", type=identifier, help="its id in the site file")
    command.add_argument("--version", help="the version to use; default: the method's active one")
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
    command.add_argument(
        "--dry-run", action="store_true", help="only say what share of the period it could change"
    )
    command.add_argument("--no-wait", action="store_true", help="return once the job is queued")
    add_range_arguments(command)

    command = add_command(commands, "list", "the jobs, newest first", _list)
    command.add_argument(
        "--limit", type=int, default=50, help="the most to list; default: %(default)s"
    )

    command = add_command(commands, "show", "one job", _show)
    command.add_argument("job", type=int, help="as `fabtir reprocess list` shows it")

    command = add_command(
        commands, "cancel", "stop a job; the revisions that it has made stay", _cancel
    )
    command.add_argument("job", type=int, help="as `fabtir reprocess list` shows it")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _start(client: Client, args: argparse.Namespace) -> int:
    start, end = range_from(args)
    choice = {"version": args.version, "point": args.point, "instrument": args.instrument}
    if args.dry_run:
        show(args, client.reprocessing_reach(args.method, start, end, **choice), _print_reach)
        return 0
    job = client.reprocess(args.method, start, end, reason=args.reason, force=args.force, **choice)
    if not args.no_wait:
        job = _wait(client, job)
    show(args, job, _print_job)
    whole = job.state not in ("failed", "cancelled") and job.failed == 0
    return 0 if whole else 1


def _wait(client: Client, queued: Reprocessing) -> Reprocessing:
    """Show a progress bar until the job ends, and return it as it ended."""
    print(f"Waiting for job {queued.id}; it goes on if you stop waiting.", file=sys.stderr)
    updates = follow_reprocessing(client, queued.id)
    job = next((update for update in updates if update.state != "queued"), queued)
    if job.reach and job.state == "running":
        print(*job.reach.notes, sep="\n", file=sys.stderr)

    def percents() -> Iterator[int]:
        nonlocal job
        shown = 0
        for job in updates:
            reached = int(100 * job.progress)
            yield from range(shown, reached)
            shown = max(shown, reached)

    for _ in progress(percents(), 100, "Reprocessing"):
        pass
    return job


def _list(client: Client, args: argparse.Namespace) -> None:
    show(args, first(args.limit, client.reprocessings), _print_jobs)


def _show(client: Client, args: argparse.Namespace) -> None:
    show(args, client.reprocessing(args.job), _print_job)


def _cancel(client: Client, args: argparse.Namespace) -> None:
    show(args, client.cancel_reprocessing(args.job), _print_job)


def _print_jobs(jobs: list[Reprocessing]) -> None:
    header = (
        "job",
        "state",
        "progress",
        "method",
        "version",
        "from (UTC)",
        "to (UTC)",
        "within reach",
        "revised",
        "covered",
    )
    print_table(header, map(_job_row, jobs))


def _job_row(job: Reprocessing) -> tuple[object, ...]:
    return (
        job.id,
        job.state,
        f"{job.progress:.0%}",
        job.method,
        job.version,
        utc(job.start),
        utc(job.end),
        _percent(job.reach.time_share if job.reach else None),
        job.revised,
        _percent(job.covered_share),
    )


def _print_reach(reach: Reach) -> None:
    for note in reach.notes:
        print_line(note)


def _print_job(job: Reprocessing) -> None:
    print(f"Job {job.id}, {job.method} version {job.version}: {job.state} ({job.progress:.0%})")
    if job.readings:
        print(
            f"{job.revised} revised ({job.revised_compact} from compact scans) "
            f"and {job.failed} failed, of {job.readings} samples."
        )
        covered = _percent(job.covered_share)
        print(f"This version now covers {covered} of the period's sampled time.")
    elif job.state == "done" and job.reach is None:
        print("The period has no such samples.")
    for note in job.notes:
        print_line(note)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"
