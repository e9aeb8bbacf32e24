"""`fabtir export`: a period as a bundle that `fabtir verify` checks offline."""

import argparse
from pathlib import Path

from fabtir.bundle.format import open_bundle
from fabtir.errors import InputError
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.arguments.totals import add_range_arguments, names, range_from
from fabtir_cli.output.terminal import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, metavar="BUNDLE.zip", help="the bundle to write")
    parser.add_argument("--point", action="extend", type=names, help="only these points")
    add_range_arguments(parser)
    add_server_arguments(parser)


def run(args: argparse.Namespace) -> None:
    output: Path = args.output
    if output.exists():
        raise InputError(f"{output} exists already; remove it, or name another file")
    if not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent}")
    # The bundle gets its name only once it is whole and opens.
    draft = output.with_name(f"{output.name}.part")
    try:
        with connect(args) as client, draft.open("wb") as file:
            file.writelines(client.export(*range_from(args), point=args.point))
        with open_bundle(draft) as bundle:
            digest = bundle.digest
            notes = bundle.manifest.notes_on_filings()
        draft.replace(output)
    finally:
        draft.unlink(missing_ok=True)
    for note in notes:
        print_line(note)
    size_mb = output.stat().st_size / 1e6
    print_line(f"Wrote {output} ({size_mb:.1f} MB). Its digest, which the audit log also keeps:")
    print(digest)
