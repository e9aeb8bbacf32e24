"""`fabtir verify`: recompute a bundle's results, with no server."""

import argparse
from pathlib import Path

from fabtir.bundle.format import BundleManifest, open_bundle
from fabtir.bundle.verify import Verification, verify
from fabtir_cli.output.terminal import print_table, progress, say


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE.zip", help="from `fabtir export`")
    parser.add_argument(
        "--digest", help="the digest that `fabtir export` printed, and the site's audit log keeps"
    )
    parser.add_argument("--format", choices=("table", "json"), default="table")


def run(args: argparse.Namespace) -> int:
    """The status is 0 only if nothing disagrees."""
    with open_bundle(args.bundle) as bundle:
        report = verify(
            bundle, args.digest, progress(bundle.pages, len(bundle.pages), "Recomputing")
        )
    if args.format == "json":
        print(report.model_dump_json())
    else:
        _print(bundle.manifest, report)
    return 0 if report.passed else 1


def _print(manifest: BundleManifest, report: Verification) -> None:
    say(f"{manifest.site}, {manifest.start.isoformat()} to {manifest.end.isoformat()}")
    print(f"Digest {report.digest}\n")
    rows = ((mass.point, mass.gas, mass.measured_kg, mass.recomputed_kg) for mass in report.masses)
    print_table(("point", "gas", "stated measured kg", "from the readings, kg"), rows)
    share = (
        ""
        if report.recomputed_share is None
        else f", {report.recomputed_share:.1%} of the sampled time"
    )
    print(
        f"\nRecomputed from their scans: {report.recomputed} of {report.readings} readings{share}."
    )
    for reason, count in report.not_recomputed.items():
        print(f"Not recomputed: {count} ({reason}).")
    for line in (*report.notes, *(f"PROBLEM: {problem}" for problem in report.problems)):
        say(line)
    print(
        "PASSED: nothing disagrees."
        if report.passed
        else f"FAILED: {report.problem_count} problems."
    )
