"""Finds each release's stored data, and reads and writes the records that go with it."""

import hashlib
import json
from pathlib import Path

import pytest

RELEASES = Path(__file__).parents[1] / "releases"
INPUTS = Path(__file__).parent / "inputs"
CHECKSUMS = "SHA256SUMS"
SURFACE_CHECKSUMS = "surface.sha256"  # beside `surface`, in which every file is a snapshot


def stored_sets() -> list[Path]:
    """List the `stored` folder of every release."""
    return sorted(release / "stored" for release in RELEASES.iterdir() if release.is_dir())


def release_of(stored: Path) -> str:
    """Name a set in a test's id."""
    return stored.parent.name


def record(stored: Path, name: str, values) -> None:
    """Keep values that later commits must find again."""
    path = stored / "expected" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    text = json.dumps(values, indent=1, ensure_ascii=False)
    path.write_text(text + "\n", encoding="utf-8")


def recorded(stored: Path, name: str):
    """Read what `record` kept."""
    return json.loads((stored / "expected" / f"{name}.json").read_bytes())


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksums(folder: Path) -> str:
    """List the SHA-256 of every file in a folder, as `sha256sum` does."""
    files = (path for path in folder.rglob("*") if path.is_file())
    names = sorted(path.relative_to(folder).as_posix() for path in files)
    lines = (
        f"{sha256((folder / name).read_bytes())}  {name}\n" for name in names if name != CHECKSUMS
    )
    return "".join(lines)


def seal(folder: Path, listing: Path) -> None:
    """Write the list by which a test notices any later change to the folder."""
    listing.write_bytes(checksums(folder).encode())


# Runs a test on each release's set, which it takes as `stored`.
every_set = pytest.mark.parametrize("stored", stored_sets(), ids=release_of)
