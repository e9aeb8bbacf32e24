"""Writes the installed code's snapshots: `python -m tests.compatibility.surface FOLDER`."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as `fabtir` itself does

import argparse
import asyncio
import tempfile
from pathlib import Path

from fabtir_cli.embedded.postgres import Postgres
from tests.compatibility.surface import grafana
from tests.compatibility.surface.facts import Facts, write
from tests.compatibility.surface.kinds import COLLECTORS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.compatibility.surface")
    parser.add_argument("folder", type=Path, help="new or empty, such as releases/VERSION/surface")
    folder = parser.parse_args().folder
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        parser.exit(1, f"{folder} is in use already; a release's snapshots are never rewritten\n")

    # Collect everything first, so that a failure leaves no half of a set.
    snapshots = {kind: collect() for kind, collect in COLLECTORS.items()}
    snapshots["grafana"] = _from_a_new_database()
    folder.mkdir(parents=True, exist_ok=True)
    for kind, facts in sorted(snapshots.items()):
        write(facts, folder / f"{kind}.txt")
        print(f"{kind}: {len(facts)} facts")


def _from_a_new_database() -> Facts:
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder, "postgres"), Path(folder, "postgres.log"))
        server.child.start()
        try:
            server.child.wait_until(server.ready)
            return asyncio.run(grafana.collect(server.url()))
        finally:
            server.child.stop()
            server.close()


if __name__ == "__main__":
    main()
