"""`python -m tests.compatibility.stored FOLDER` writes the stored data of the installed release."""

import argparse
from pathlib import Path

from tests.compatibility.stored.writer import write_set

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="it must not exist yet")
parser.add_argument("--commit", default="HEAD", help="the release's commit (default: %(default)s)")
arguments = parser.parse_args()
write_set(arguments.folder.absolute(), arguments.commit)
