"""A method with its references' contents: immutable, and addressed by what it holds."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.library import ReferenceFile, load_absorber
from fabtir.methods import archive
from fabtir.methods.definition import MethodDefinition, as_toml
from fabtir.spectroscopy.data import Absorber

# Of the hash's 64 hexadecimal digits: enough never to collide in a site, and few enough to type.
_VERSION_DIGITS = 16


@dataclass(frozen=True, eq=False)
class Method:
    """How to turn scans into concentrations: the settings, and each gas's reference files.

    `fabtir.load_method` reads one from a file, and `fabtir.Analyzer` applies it. It never changes,
    and its `version` stands for the same results in every release. See docs/methods.md.
    """

    definition: MethodDefinition
    references: Mapping[str, tuple[ReferenceFile, ...]]

    @property
    def name(self) -> str:
        """The name that its file gives it."""
        return self.definition.name

    @property
    def revision(self) -> int:
        """The revision of the analysis that it uses."""
        return self.definition.analysis.revision

    @cached_property
    def gases(self) -> tuple[str, ...]:
        """The gases' names, in the file's order."""
        return tuple(gas.name for gas in self.definition.gas)

    @cached_property
    def version(self) -> str:
        """A hash of the settings, the revision and the references' contents.

        File names, comments and layout do not count.
        """
        settings = self.definition.stored()
        for gas in settings["gas"]:
            gas["references"] = [file.digest for file in self.references[gas["name"]]]
        canonical = json.dumps(settings, sort_keys=True).encode()
        return hashlib.sha256(canonical).hexdigest()[:_VERSION_DIGITS]

    @cached_property
    def absorbers(self) -> Mapping[str, Absorber]:
        """Each gas's source of cross-sections, built from its references."""
        return {gas: load_absorber(gas, self.references[gas]) for gas in self.gases}

    @property
    def modelled_gases(self) -> tuple[str, ...]:
        """The gases whose reference is computed by the built-in library, not measured."""
        return tuple(gas for gas, absorber in self.absorbers.items() if absorber.modelled)

    def to_toml(self) -> str:
        """The method file, with its revision, and with references named as they were given."""
        return as_toml(self.definition.pinned())

    def to_bytes(self) -> bytes:
        """A ZIP archive of the settings and every reference, which `from_bytes` reads."""
        return archive.pack(archive.Contents(self.version, self.definition, self.references))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Method":
        """Rebuild a method from its archive. Raises `InputError` if that is damaged or too new."""
        contents = archive.unpack(data)
        method = cls(contents.definition, contents.references)
        if method.version != contents.version:
            raise InputError(
                f"the method bundle says it is version {contents.version}, "
                f"but holds {method.version}"
            )
        return method


def with_settings(method: Method, **tables: Mapping[str, Any]) -> Method:
    """`method` with some keys of its tables changed. Its references are not read again."""
    settings = method.definition.pinned()
    for table, keys in tables.items():
        settings[table] = {**settings.get(table, {}), **keys}
    changed = Method(tomlfile.validate(MethodDefinition, settings, method.name), method.references)
    vars(changed)["absorbers"] = method.absorbers
    return changed
