"""Finds a file's format from its content, and words every failure with the file's name."""

from functools import partial
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import (
    agilent,
    columns,
    gasmet,
    hitran,
    jcamp,
    lblrtm,
    mks,
    npy,
    omnic,
    opus,
    perkinelmer,
    spc,
)
from fabtir.formats.document import MAX_BYTES, Document
from fabtir.formats.hints import Hints


class _Format(Protocol):
    """A module that reads one format."""

    NAME: str

    def detect(self, data: bytes) -> bool: ...
    def parse(self, data: bytes, hints: Hints) -> Document: ...


# The surest signatures come first. Almost any table of numbers passes for text columns.
_FORMATS: tuple[_Format, ...] = (
    npy,
    opus,
    omnic,
    perkinelmer,
    gasmet,
    mks,
    spc,
    jcamp,
    hitran,
    lblrtm,
    agilent,
    columns,
)
# Kinds of file that are refused by name, by their first bytes.
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": (
        "a Shimadzu .spc or another OLE file (such as .xls), which is not GRAMS SPC"
    ),
    b"Spectral Exte File": "an OMNIC series (.srs)",
    b"PK\x03\x04": "a zip archive (such as .xlsx or .npz)",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF document",
}


def read(path: Path | str, hints: Hints | None = None) -> Document:
    """Read a spectrometer's file, whose format is found from its content and never its name.

    The formats are JCAMP-DX, GRAMS SPC, Bruker OPUS, Thermo OMNIC, Gasmet SPE, MKS LAB, PerkinElmer
    SP, Agilent ASP, NumPy arrays of interferograms, columns of text, and HITRAN's and LBLRTM's
    references. Spectra come on an ascending axis in cm⁻¹, with transmittance as a fraction. See
    docs/formats.md.

        document = fabtir.read("sample.0")
        document = fabtir.read("export.csv", fabtir.Hints(quantity="absorbance"))

    Args:
        path: The file. A NumPy file's scans are read as they are asked for, so it must stay.
        hints: What the file leaves open, such as a text file's units.

    Returns:
        A `Document`, whose `scans` and `background` are what an `Analyzer` takes.

    Raises:
        InputError: The file cannot be opened, or is too large, truncated, corrupt, ambiguous or
            not an infrared one. The message names the file, the cause and any hint to give.
    """
    path = Path(path)
    try:
        with _open(path) as file:
            data = file.read(npy.HEAD_BYTES)
            if npy.detect(data) and file.seekable():
                return npy.open_lazily(partial(_open, path.absolute()))
            _check_size(path.stat().st_size)
            data += file.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return parse(data, str(path), hints)


def parse(data: bytes, name: str, hints: Hints | None = None) -> Document:
    """Read a file that is already in memory, as `read` does. `name` is only for messages."""
    try:
        _check_size(len(data))
        reader = _identify(data)
        name = f"{name} ({reader.NAME})"
        # Damaged numbers overflow; what matters is checked where it is used.
        with np.errstate(all="ignore"):
            return reader.parse(data, hints or Hints())
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _open(path: Path) -> BinaryIO:
    return path.open("rb")


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB; split it")


def _is_results_table(data: bytes) -> bool:
    from fabtir.formats import results  # slow to import, and only text columns need it

    return results.is_results_table(data)


def _identify(data: bytes) -> _Format:
    if not data:
        raise InputError("the file is empty")
    for signature, kind in _NOT_READ.items():
        if data.startswith(signature):
            raise InputError(f"is {kind}; export its spectrum as JCAMP-DX, GRAMS SPC or CSV")
    for reader in _FORMATS:
        if reader is columns and _is_results_table(data):
            raise InputError("is a table of concentrations, not a spectrum")
        if reader.detect(data):
            return reader
    names = ", ".join(reader.NAME for reader in _FORMATS)
    raise InputError(f"not in a known format: {names} (at least two rows of two numbers)")
