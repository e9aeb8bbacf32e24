"""Adds the installed release's set: what it stores, and snapshots of what it offers.

Run `make release-set` on the release's commit, and commit the new folder. The tests find it.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from tests.compatibility.stored.sets import RELEASES, SURFACE_CHECKSUMS, seal
from tests.compatibility.stored.writer import write_set


def add_release(folder: Path, commit: str = "HEAD") -> None:
    """Write `stored` and `surface` into a new folder, which appears only once both are whole."""
    if folder.exists():
        raise SystemExit(f"{folder} exists already, and a release's set is never rewritten")
    with tempfile.TemporaryDirectory() as name:
        draft = Path(name) / "set"
        write_set(draft / "stored", commit)
        snapshots = [sys.executable, "-m", "tests.compatibility.surface", draft / "surface"]
        subprocess.run(snapshots, check=True)
        seal(draft / "surface", draft / SURFACE_CHECKSUMS)
        shutil.copytree(draft, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--releases", type=Path, default=RELEASES, help="where the sets are kept")
    parser.add_argument("--commit", default="HEAD", help="the release's (default: %(default)s)")
    arguments = parser.parse_args()
    folder = arguments.releases / version("fabtir")
    add_release(folder, arguments.commit)
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main()
