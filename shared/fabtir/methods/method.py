"""A method with its references' contents: immutable, and addressed by what it holds."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, builtin_reference, load_absorber
from fabtir.methods.definition import GasTable, MethodDefinition
from fabtir.spectroscopy.data import Absorber

Resolver = Callable[[str, list[str]], Sequence[ReferenceFile]]
"""Finds a gas's references from the names in its table. No names means the library's own choice."""

BUNDLE_VERSION = 1
MAX_REFERENCE_BYTES = 256 * 2**20  # of all a method's references together
_MANIFEST = "method.json"


@dataclass(frozen=True, eq=False)
class Method:
    definition: MethodDefinition
    references: Mapping[str, tuple[ReferenceFile, ...]]

    @property
    def name(self) -> str:
        return self.definition.name

    @cached_property
    def gases(self) -> tuple[str, ...]:
        return tuple(gas.name for gas in self.definition.gas)

    @cached_property
    def version(self) -> str:
        """A hash of the settings and the references' contents. File names, comments and layout do not count."""
        settings = self._settings()
        for gas in settings["gas"]:
            gas["references"] = [file.digest for file in self.references[gas["name"]]]
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def absorbers(self) -> Mapping[str, Absorber]:
        return {gas: load_absorber(gas, self.references[gas]) for gas in self.gases}

    @property
    def modelled_gases(self) -> tuple[str, ...]:
        """The gases whose reference is computed by the built-in library, not measured."""
        return tuple(gas for gas, absorber in self.absorbers.items() if absorber.modelled)

    def to_toml(self) -> str:
        """The method file, with references named as they were given."""
        return as_toml(self._settings())

    def to_bytes(self) -> bytes:
        """A ZIP archive of the settings and every reference, from which `from_bytes` rebuilds the method."""
        files = {
            gas: [[f.name, _digest(f), f.known()] for f in self.references[gas]]
            for gas in self.gases
        }
        manifest = {
            "bundle": BUNDLE_VERSION,
            "version": self.version,
            "settings": self._settings(),
            "files": files,
        }
        members = {_MANIFEST: json.dumps(manifest).encode()}
        members |= {_digest(file): file.data for gas in self.gases for file in self.references[gas]}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in members.items():
                # A bare ZipInfo has a fixed date, so equal methods give equal bytes.
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Method":
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                return cls._unpack(archive)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            RuntimeError,
        ) as error:
            raise InputError(f"not a method bundle, or a damaged one: {error}") from error

    @classmethod
    def _unpack(cls, archive: zipfile.ZipFile) -> "Method":
        _check_size(
            sum(member.file_size for member in archive.infolist()) - tomlfile.MAX_BYTES,
            "method bundle",
        )
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["bundle"] > BUNDLE_VERSION:
            raise InputError(
                f"the method bundle has format {manifest['bundle']}, and this fabtir reads up to {BUNDLE_VERSION}; "
                "upgrade fabtir"
            )
        definition = tomlfile.validate(MethodDefinition, manifest["settings"], "method bundle")
        contents = {name: archive.read(name) for name in set(archive.namelist())}
        references = {
            gas.name: tuple(
                ReferenceFile(n, contents[key], **stated)
                for n, key, stated in manifest["files"][gas.name]
            )
            for gas in definition.gas
        }
        method = cls(definition, references)
        if method.version != manifest["version"]:
            raise InputError(
                f"the method bundle says it is version {manifest['version']}, but holds {method.version}"
            )
        return method

    def _settings(self) -> dict[str, Any]:
        # Without defaults, a key added in a later release leaves every existing version as it is.
        return self.definition.model_dump(mode="json", exclude_defaults=True)


def as_toml(settings: Mapping[str, Any]) -> str:
    """A method file's text, with a [[gas]] table for each gas."""
    rest = tomli_w.dumps({key: value for key, value in settings.items() if key != "gas"})
    tables = [tomli_w.dumps({"gas": gas}) for gas in settings["gas"]]
    return "\n".join([rest, *(f"[[gas]]{table.removeprefix('[gas]')}" for table in tables)])


def load_method(path: str | PathLike[str]) -> Method:
    """Read a method file. References are paths relative to it; a gas with none takes the built-in, modelled one."""
    file = Path(path)

    def resolve(gas: str, names: list[str]) -> list[ReferenceFile]:
        return [ReferenceFile.read(file.parent / local_path(name)) for name in names] or [
            builtin_reference(gas)
        ]

    return _build(tomlfile.read(file), str(file), resolve)


def parse_method(data: bytes, source: str, resolve: Resolver) -> Method:
    """A method from the contents of a method file. `source` names it in error messages."""
    return _build(tomlfile.parse(data, source), source, resolve)


def _build(content: Mapping[str, Any], source: str, resolve: Resolver) -> Method:
    if "point" in content and "gas" not in content:
        raise InputError(
            f"{source}: is a site file, and a method is needed here; its [[method]] tables name them"
        )
    definition = tomlfile.validate(MethodDefinition, content, source)
    references: dict[str, tuple[ReferenceFile, ...]] = {}
    for gas in definition.gas:
        try:
            references[gas.name] = _resolve(gas, resolve)
        except InputError as error:
            raise InputError(f"{source}: gas {gas.name}: {error}") from error
        if not references[gas.name]:
            raise InputError(
                f"{source}: gas {gas.name} has no reference; list one under `references`"
            )
        _check_size(sum(len(file.data) for files in references.values() for file in files), source)
    method = Method(definition, references)
    try:
        _check_coverage(method)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return method


def _check_coverage(method: Method) -> None:
    for table, (gas, absorber) in zip(method.definition.gas, method.absorbers.items(), strict=True):
        spans, regions = absorber.ranges_per_cm, table.regions or method.definition.regions
        if regions and not any(a < high and b > low for a, b in spans for low, high in regions):
            covered = ", ".join(f"{a:.0f}-{b:.0f}" for a, b in spans)
            raise InputError(
                f"gas {gas} has no reference data in {'its regions' if table.regions else 'analysis.regions'}: "
                f"its references cover {covered} cm-1; "
                "add a region there, or remove the gas"
            )


def _resolve(gas: GasTable, resolve: Resolver) -> tuple[ReferenceFile, ...]:
    files = tuple(resolve(gas.name, list(gas.references)))
    stated = gas.recorded.model_dump(exclude_none=True)
    return tuple(file.stating(**stated) for file in files) if stated else files


def _check_size(size: int, source: str) -> None:
    if size > MAX_REFERENCE_BYTES:
        raise InputError(
            f"{source}: its references exceed the limit of {MAX_REFERENCE_BYTES // 2**20} MiB"
        )


def _digest(file: ReferenceFile) -> str:
    return hashlib.sha256(file.data).hexdigest()
