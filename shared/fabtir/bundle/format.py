"""The bundle as a file: a ZIP archive whose manifest, written last, holds the SHA-256 of every other member."""

import contextlib
import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from pydantic import Field, ValidationError

from fabtir.api.readings import Reading
from fabtir.bodies import Answer
from fabtir.errors import InputError

VERSION = 1
MANIFEST = "manifest.json"
MAX_MEMBER_BYTES = 300 * 2**20
READINGS = "readings/"

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


class BundleEntry(Answer):
    """One line of a page of readings: one revision of one reading. Pages and lines are in order of time."""

    reading: Reading
    flow_mol_per_s: float | None
    """On the same wet or dry basis as the concentrations."""
    spans: dict[str, tuple[float, float]]
    """The scale and the offset in ppm, for each gas that has a span calibration."""


class Mass(Answer):
    """As the site's totals gave it at each point, with non-detects as measured."""

    point: str
    gas: str
    molar_mass_g_per_mol: float
    measured_kg: float


class BundleManifest(Answer):
    bundle: int = VERSION
    site: str
    start: datetime
    end: datetime
    points: list[str]
    """Empty for all."""
    created_at: datetime
    software_version: str
    masses: list[Mass]
    sha256: dict[str, str] = Field(default_factory=dict)


def scan_member(instrument: str, scan_id: str) -> str:
    return f"scans/{instrument}/{scan_id}.scan"


def method_member(version: str) -> str:
    return f"methods/{version}.zip"


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Writer:
    """Builds a bundle piece by piece. Each call gives the bytes that come next in the file."""

    def __init__(self) -> None:
        self._unsent = bytearray()
        self._archive = zipfile.ZipFile(self, "w")
        self._sha256: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._sha256

    def add(self, name: str, data: bytes) -> bytes:
        self._sha256[name] = digest(data)
        self._store(name, data)
        return self._take()

    def finish(self, manifest: BundleManifest) -> tuple[bytes, str]:
        """Also gives the bundle's digest: that of its manifest, and so of everything in it."""
        data = (
            manifest.model_copy(update={"sha256": self._sha256}).model_dump_json(indent=1).encode()
        )
        self._store(MANIFEST, data)
        self._archive.close()
        return self._take(), digest(data)

    def _store(self, name: str, data: bytes) -> None:
        compression = (
            zipfile.ZIP_DEFLATED if name.endswith((".json", ".jsonl")) else zipfile.ZIP_STORED
        )
        self._archive.writestr(name, data, compression, compresslevel=1)

    def _take(self) -> bytes:
        data, self._unsent = bytes(self._unsent), bytearray()
        return data

    # What `zipfile` needs of a stream.
    def write(self, data: bytes) -> int:
        self._unsent += data
        return len(data)

    def flush(self) -> None: ...

    def close(self) -> None: ...


class Bundle:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.names = archive.namelist()
        data = self.read(MANIFEST)
        self.digest = digest(data)
        try:
            version = json.loads(data)["bundle"]
            if version > VERSION:
                raise InputError(
                    f"it has format {version}, and this release reads up to {VERSION}; upgrade fabtir"
                )
            self.manifest = BundleManifest.model_validate_json(data)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"its {MANIFEST} is not a bundle's, or is damaged") from None

    def read(self, name: str) -> bytes:
        try:
            with self._archive.open(name) as member:
                data = member.read(MAX_MEMBER_BYTES + 1)
        except KeyError:
            raise InputError(f"{name} is missing") from None
        except _DAMAGE as error:
            raise InputError(f"{name} is damaged: {error}") from None
        if len(data) > MAX_MEMBER_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_MEMBER_BYTES // 2**20} MiB")
        return data

    @property
    def pages(self) -> list[str]:
        return sorted(name for name in self.manifest.sha256 if name.startswith(READINGS))

    def entries(self, page: str) -> list[BundleEntry]:
        try:
            return [BundleEntry.model_validate_json(line) for line in self.read(page).splitlines()]
        except ValidationError:
            raise InputError(f"{page} has a line that is not a reading") from None


@contextlib.contextmanager
def open_bundle(path: Path) -> Iterator[Bundle]:
    with contextlib.ExitStack() as stack:
        try:
            bundle = Bundle(stack.enter_context(zipfile.ZipFile(path)))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except _DAMAGE as error:
            cause = (
                getattr(error, "strerror", None)
                or "not a bundle from `fabtir export`, or one that is cut short"
            )
            raise InputError(f"{path}: {cause}") from None
        yield bundle
