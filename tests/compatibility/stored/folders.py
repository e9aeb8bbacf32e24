"""Packs a site's folder into one archive, and unpacks it, with its files' modes and times."""

import fnmatch
import lzma
import platform
import sys
import tarfile
from pathlib import Path

# What names the machine that wrote the folder, and is never read back.
_LEFT_OUT = ("*/logs", "*/output-*.txt", "*/postmaster.opts")


def machine() -> str:
    """Name the kind of machine. PostgreSQL's files open only on the kind that wrote them."""
    return f"{sys.platform} {platform.machine()}"


def pack(folder: Path, archive: Path, *, without: tuple[str, ...] = ()) -> None:
    """Write a `.tar.xz` file. `without` has patterns of further paths to leave out."""

    def anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
        if any(fnmatch.fnmatch(member.name, pattern) for pattern in _LEFT_OUT + without):
            return None
        member.uid = member.gid = 0
        member.uname = member.gname = ""
        return member

    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        tar.add(folder, ".", filter=anonymous)


def unpack(archive: Path, folder: Path) -> Path:
    with tarfile.open(archive) as tar:
        # The stricter `data` filter drops the mode on which PostgreSQL insists.
        # Early releases of Python 3.11 have no filters.
        tar.extraction_filter = getattr(tarfile, "tar_filter", None)
        tar.extractall(folder)
    return folder
