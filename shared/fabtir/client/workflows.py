"""Jobs that take several calls of the client. They are not part of the public interface."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from fabtir.api import Finding, MethodState, MethodVersion, Reference, Reprocessing
from fabtir.client import Client
from fabtir.client.polling import poll
from fabtir.config import tomlfile
from fabtir.config.spelling import local_path
from fabtir.errors import InputError
from fabtir.gases import same_gas
from fabtir.library import ReferenceFile, inspect_reference
from fabtir.library.contents import completed_from_name
from fabtir.methods import MethodDefinition
from fabtir.text.decoding import decode

_UNFINISHED = ("queued", "running")


@dataclass(frozen=True)
class MethodUpdate:
    """What became of one running method after an import.

    With a `version`, that draft was activated, or else it failed validation. With none, the site
    refused a step, and `refusal` says why.
    """

    method: str
    version: str | None = None
    activated: bool = False
    refusal: str | None = None


def import_file(client: Client, file: ReferenceFile, *, preferred: bool = True) -> Reference:
    """Add a file to a site's library, with all that is stated about it."""
    return client.import_reference(file.name, file.data, preferred=preferred, **file.known())


def update_methods(client: Client, gases: Collection[str]) -> list[MethodUpdate]:
    """Have the running methods take up the library's preferred references for these gases.

    Each method that measures one of them is drafted anew, validated, and activated if it passes.
    One that names its own references drafts to the version that it has, and is left out.
    """
    updates = []
    for method in client.methods():
        if not _measures_any(method, gases):
            continue
        try:
            version = client.draft_method(method.id).version
            if version != method.active_version:
                updates.append(_activate_if_valid(client, method.id, version))
        except InputError as error:
            updates.append(MethodUpdate(method.id, refusal=str(error)))
    return updates


def _measures_any(method: MethodState, gases: Collection[str]) -> bool:
    for version in method.versions:
        if version.version == method.active_version:
            return any(same_gas(gas.name, name) for gas in version.gases for name in gases)
    return False


def _activate_if_valid(client: Client, method: str, version: str) -> MethodUpdate:
    validation = client.validate_method(method, version)
    if validation.passed:
        client.activate_method(method, version, reason="references were imported")
    return MethodUpdate(method, version, activated=validation.passed)


def draft_from_file(client: Client, method: str, path: Path) -> MethodVersion:
    """Draft a version from a local method file.

    The reference files that it names are imported first. They are not preferred, so no other
    method takes them up.
    """
    definition = tomlfile.validate(MethodDefinition, tomlfile.read(path), str(path))
    text = decode(path.read_bytes())
    reference_ids = {}
    for gas in definition.gas:
        stated = gas.recorded.model_dump(exclude_none=True)
        for name in gas.references:
            if name.startswith("library:"):
                continue
            file = completed_from_name(ReferenceFile.read(path.parent / local_path(name), **stated))
            # What is stated goes into the version. Stating the gas only where the file lacks it
            # keeps the version equal to that of the same method file used offline.
            if not inspect_reference(file).metadata.gas:
                file = file.stating(gas=gas.name)
            reference_ids[name] = import_file(client, file, preferred=False).id
    return client.draft_method(method, text, files=reference_ids)


def imported_gases(client: Client) -> list[str]:
    """The gases that have a preferred reference other than the built-in one, in order."""
    gases = set()
    for reference in client.references():
        if reference.gas and reference.preferred and reference.kind != "modelled":
            gases.add(reference.gas)
    return sorted(gases)


def audit_gases(client: Client, gases: Collection[str], engine: str) -> list[Finding]:
    """Audit a gas at a time, since a large library would take longer than one request may."""
    findings = []
    for gas in gases:
        findings += client.audit_references(gas=gas, engine=engine)
    return findings


def follow_reprocessing(client: Client, job_id: int) -> Iterator[Reprocessing]:
    """How a job stands, again and again. The last answer is the one in which it has ended."""
    for job in poll(lambda: client.reprocessing(job_id)):
        yield job
        if job.state not in _UNFINISHED:
            return
