"""The form in which a method version is stored and sent: a ZIP of its settings and references."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from fabtir.methods.definition import MethodDefinition

FORMAT_VERSION = 1
MAX_REFERENCE_BYTES = 256 * 2**20  # of all a method's references together

_MANIFEST = "method.json"
_SOURCE = "method bundle"
# What `zipfile` and `json` raise for damaged bytes, and what a manifest of the wrong shape does.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Contents(NamedTuple):
    """What an archive holds."""

    version: str
    definition: MethodDefinition
    references: Mapping[str, tuple[ReferenceFile, ...]]


class _Listing(NamedTuple):
    """One reference in the manifest."""

    name: str
    member: str
    stated: dict[str, Any]  # what the user said of how it was recorded


def pack(contents: Contents) -> bytes:
    """Write an archive. Equal contents give equal bytes."""
    listings: dict[str, list[_Listing]] = {}
    files: dict[str, bytes] = {}
    for gas in contents.definition.gas:
        listings[gas.name] = []
        for file in contents.references[gas.name]:
            member = hashlib.sha256(file.data).hexdigest()
            files[member] = file.data
            listings[gas.name].append(_Listing(file.name, member, file.known()))
    manifest = {
        "bundle": FORMAT_VERSION,
        "version": contents.version,
        "settings": contents.definition.stored(),
        "files": listings,
    }
    members = {_MANIFEST: json.dumps(manifest).encode(), **files}

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            # A bare ZipInfo has a fixed date.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def unpack(data: bytes) -> Contents:
    """Read an archive that this release or an earlier one wrote."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _read(archive)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"not a method bundle, or a damaged one: {error}") from error


def check_size(reference_bytes: int, source: str) -> None:
    """Refuse references that are too large to store with a method."""
    if reference_bytes > MAX_REFERENCE_BYTES:
        limit_mib = MAX_REFERENCE_BYTES // 2**20
        raise InputError(f"{source}: its references exceed the limit of {limit_mib} MiB")


def _read(archive: zipfile.ZipFile) -> Contents:
    # Before anything is unpacked. The manifest may be as large as a method file.
    unpacked_bytes = sum(member.file_size for member in archive.infolist())
    check_size(unpacked_bytes - tomlfile.MAX_BYTES, _SOURCE)

    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["bundle"] > FORMAT_VERSION:
        raise InputError(
            f"the method bundle has format {manifest['bundle']}, "
            f"and this fabtir reads up to {FORMAT_VERSION}; upgrade fabtir"
        )
    definition = MethodDefinition.from_stored(manifest["settings"], _SOURCE)
    members = {name: archive.read(name) for name in set(archive.namelist())}
    references = {}
    for gas in definition.gas:
        listings = map(_Listing._make, manifest["files"][gas.name])
        references[gas.name] = tuple(
            ReferenceFile(listing.name, members[listing.member], **listing.stated)
            for listing in listings
        )
    return Contents(manifest["version"], definition, references)
