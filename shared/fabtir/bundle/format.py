"""The bundle as a file.

It is a ZIP archive whose manifest, written last, holds the SHA-256 of every other member.
"""

import contextlib
import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from pydantic import Field, ValidationError

from fabtir.adjustments import FullCorrection
from fabtir.api.closed import ClosedPeriod
from fabtir.api.readings import Reading
from fabtir.bodies import Answer
from fabtir.errors import InputError

VERSION = 3  # the first had one flow for all of a reading's gases, and the second no corrections
MANIFEST = "manifest.json"
# A member is read whole, so this bounds the memory that a damaged or hostile file can take.
MAX_MEMBER_BYTES = 300 * 2**20
READINGS = "readings/"  # the folder of the pages of readings
CORRECTIONS = "corrections.jsonl"  # a line each, undoings too; left out if there is none

# What `zipfile` raises for a file that is damaged, or is no ZIP archive.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


class BundleEntry(Answer):
    """One line of a page of readings: one revision of one reading.

    Pages and lines are in order of time. A reading is as it was before any correction, save that
    it says if it is withdrawn.
    """

    reading: Reading
    flow_mol_per_s: float | None
    """On the same wet or dry basis as the concentrations."""
    spans: dict[str, tuple[float, float]]
    """The scale and the offset in ppm, for each gas that has a span calibration."""
    water_flow_mol_per_s: float | None = None
    """The wet flow of a dry reading, since its water is a share of that."""


class Mass(Answer):
    """The measured mass of one gas at one point, as the site's totals gave it.

    Non-detects count as measured.
    """

    point: str
    gas: str
    molar_mass_g_per_mol: float
    measured_kg: float


class BundleManifest(Answer):
    """What a bundle covers, the masses that the site stated, and each other member's SHA-256."""

    bundle: int = VERSION
    site: str
    start: datetime
    end: datetime
    points: list[str]
    """Empty for all."""
    created_at: datetime
    software_version: str
    masses: list[Mass]
    closed_periods: list[ClosedPeriod] = Field(default=[])
    """Those that the range touches, each with its filed and present figures."""
    compact_left_out: bool = False
    """The period has too many samples for a bundle to hold their compact scans."""
    sha256: dict[str, str] = Field(default_factory=dict)

    def notes_on_filings(self) -> list[str]:
        """How the closed periods stood when the bundle was made, as the site stated it."""
        notes = []
        for closed in self.closed_periods:
            notes.append(f"At the export: {closed.summary}")
            notes += [f"Cause for {closed.period}: {cause.text}" for cause in closed.causes]
        return notes


def is_current_sample(reading: Reading) -> bool:
    """Only samples count toward a mass, and only in their latest revision, unless withdrawn."""
    return reading.purpose == "sample" and not (reading.superseded or reading.withdrawn_by)


def scan_member(instrument: str, scan_id: str) -> str:
    """Name the member that holds an archived scan."""
    return f"scans/{instrument}/{scan_id}.scan"


def compact_member(instrument: str, scan_id: str) -> str:
    """Name the member that holds a sample which the site kept in compact form only."""
    return f"compact/{instrument}/{scan_id}.scan"


def method_member(version: str) -> str:
    """Name the member that holds a method version."""
    return f"methods/{version}.zip"


def digest(data: bytes) -> str:
    """The SHA-256, in lower-case hexadecimal."""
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
        """Add a member, and give the bytes that come next."""
        self._sha256[name] = digest(data)
        self._store(name, data)
        return self._take()

    def finish(self, manifest: BundleManifest) -> tuple[bytes, str]:
        """Add the manifest, and give the file's last bytes and the bundle's digest.

        The digest is that of the manifest, and so of everything in the bundle.
        """
        complete = manifest.model_copy(update={"sha256": self._sha256})
        data = complete.model_dump_json(indent=1).encode()
        self._store(MANIFEST, data)
        self._archive.close()
        return self._take(), digest(data)

    def _store(self, name: str, data: bytes) -> None:
        # Scans are noisy numbers and methods are archives already, so only text is worth
        # compressing. The lowest level trades size for the gateway's time.
        is_text = name.endswith((".json", ".jsonl"))
        compression = zipfile.ZIP_DEFLATED if is_text else zipfile.ZIP_STORED
        self._archive.writestr(name, data, compression, compresslevel=1)

    def _take(self) -> bytes:
        data = bytes(self._unsent)
        self._unsent = bytearray()
        return data

    # What `zipfile` needs of a stream.
    def write(self, data: bytes) -> int:
        self._unsent += data
        return len(data)

    def flush(self) -> None: ...

    def close(self) -> None: ...


class Bundle:
    """A bundle that is open for reading.

    Opening it reads only the manifest. `fabtir.bundle.verify` checks the rest.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.names = archive.namelist()  # as the archive lists them, with any repeats
        data = self.read(MANIFEST)
        self.digest = digest(data)
        self.manifest = _read_manifest(data)

    def read(self, name: str) -> bytes:
        """Read a member, or raise `InputError` if it is missing, damaged or too large."""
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
        """The members that hold readings, in order of time."""
        return sorted(name for name in self.manifest.sha256 if name.startswith(READINGS))

    def entries(self, page: str) -> list[BundleEntry]:
        """Read one page, or raise `InputError`."""
        try:
            return [BundleEntry.model_validate_json(line) for line in self.read(page).splitlines()]
        except ValidationError:
            raise InputError(f"{page} has a line that is not a reading") from None

    def corrections(self) -> list[FullCorrection]:
        """Read the corrections that bear on its readings, or raise `InputError`."""
        if CORRECTIONS not in self.manifest.sha256:
            return []
        lines = self.read(CORRECTIONS).splitlines()
        try:
            return [FullCorrection.model_validate_json(line) for line in lines]
        except ValidationError:
            raise InputError(f"{CORRECTIONS} has a line that is not a correction") from None


def _read_manifest(data: bytes) -> BundleManifest:
    try:
        # The format comes first, since a later one may not parse as this one.
        version = json.loads(data)["bundle"]
        is_newer = version > VERSION
        if not is_newer:
            return BundleManifest.model_validate_json(data)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"its {MANIFEST} is not a bundle's, or is damaged") from None
    raise InputError(
        f"it has format {version}, and this release reads up to {VERSION}; upgrade fabtir"
    )


@contextlib.contextmanager
def open_bundle(path: Path) -> Iterator[Bundle]:
    """Open a bundle's file, or raise `InputError` with its path and what is wrong."""
    with contextlib.ExitStack() as stack:
        try:
            bundle = Bundle(stack.enter_context(zipfile.ZipFile(path)))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except _DAMAGE as error:
            if isinstance(error, OSError) and error.strerror:
                cause = error.strerror
            else:
                cause = "not a bundle from `fabtir export`, or one that is cut short"
            raise InputError(f"{path}: {cause}") from None
        yield bundle
