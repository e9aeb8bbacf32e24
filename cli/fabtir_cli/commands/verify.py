"""`fabtir verify`: recompute a bundle's results, with no server."""

import argparse
from pathlib import Path

from fabtir.bundle.format import BundleManifest, open_bundle
from fabtir.bundle.verify import Verification, verify
from fabtir_cli.output.terminal import print_line, print_table, progress


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE.zip", help="from `fabtir export`")
    parser.add_argument(
        "--digest", help="the digest that `fabtir export` printed, and the site's audit log keeps"
    )
    parser.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )


def run(args: argparse.Namespace) -> int:
    """The status is 0 only if nothing disagrees."""
    with open_bundle(args.bundle) as bundle:
        pages = progress(bundle.pages, len(bundle.pages), "Recomputing")
        report = verify(bundle, args.digest, pages)
    if args.format == "json":
        print(report.model_dump_json())
    else:
        _print(bundle.manifest, report)
    return 0 if report.passed else 1


def _print(manifest: BundleManifest, report: Verification) -> None:
    print_line(f"{manifest.site}, {manifest.start.isoformat()} to {manifest.end.isoformat()}")
    print(f"Digest {report.digest}\n")
    rows = ((mass.point, mass.gas, mass.measured_kg, mass.recomputed_kg) for mass in report.masses)
    print_table(("point", "gas", "stated measured kg", "from the readings, kg"), rows)
    recomputed = f"{report.recomputed} of {report.readings} readings"
    if report.recomputed_share is not None:
        recomputed += f", {report.recomputed_share:.1%} of the sampled time"
    print(f"\nRecomputed from their scans: {recomputed}.")
    for reason, count in report.not_recomputed.items():
        print(f"Not recomputed: {count} ({reason}).")
    for each in report.corrections:
        period = f"{each.start.isoformat()} to {each.end.isoformat()}"
        made = f"{each.summary}. By {each.author}: {each.reason}"
        print_line(f"Correction {each.id} at {each.point}, {period}: {made}")
    for note in report.notes:
        print_line(note)
    for problem in report.problems:
        print_line(f"PROBLEM: {problem}")
    if report.passed:
        print("PASSED: nothing disagrees.")
    else:
        print(f"FAILED: {report.problem_count} problems.")
