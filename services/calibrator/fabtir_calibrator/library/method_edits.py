"""Takes edits of the site's method files while it runs: shown and validated before they act."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from sqlalchemy import select

from fabtir.errors import ConflictError, InputError
from fabtir.messages.base import storable
from fabtir.messages.site import (
    ListEditedMethods,
    MethodEdit,
    MethodEdits,
    ReviewMethods,
    TakeMethods,
)
from fabtir.messages.versions import Validation, ValidationOrder
from fabtir.methods import Method
from fabtir.site.differences import differences_of_tables
from fabtir.site.model import MethodFile
from fabtir.site.sharing import completed
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.library import activations, drafts, site_methods, studies
from fabtir_calibrator.library.site_methods import Written
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import site_method


class _Reviewed(NamedTuple):
    """An edit, with the version that it gives."""

    edit: MethodEdit
    entry: MethodFile
    method: Method
    report: Validation | None  # None: that version is active already


class MethodEditor:
    """Answers the requests about edited method files.

    It remembers its last review, so that what acts is the very version that was validated.
    """

    def __init__(self) -> None:
        self._reviewed: dict[str, _Reviewed] = {}  # by method
        self._reviewed_for = ""  # the site's fingerprint

    async def list_edited(self, calibrator: Calibrator, _: ListEditedMethods) -> MethodEdits:
        return MethodEdits(edits=tuple(edit for edit, _, _ in await _edited(calibrator)))

    async def review(self, calibrator: Calibrator, request: ReviewMethods) -> MethodEdits:
        """Build and validate each edit, for the instruments of the site that it would act in."""
        site = await asyncio.to_thread(completed, request.site.content or {}, calibrator.site)
        fingerprint = request.site.fingerprints.quality
        future = replace(calibrator, site=site, _rules={})
        earlier = self._reviewed if fingerprint == self._reviewed_for else {}
        reviewed = {}
        edits = []
        for edit, entry, written in await _edited(future):
            if written is None:
                edits.append(edit)
                continue
            try:
                found = await _review(future, edit, entry, written, earlier.get(entry.id))
            except InputError as error:
                edits.append(edit.model_copy(update={"problem": storable(str(error))}))
            else:
                reviewed[entry.id] = found
                edits.append(found.edit)
        self._reviewed, self._reviewed_for = reviewed, fingerprint
        return MethodEdits(edits=tuple(edits))

    async def take(self, calibrator: Calibrator, request: TakeMethods) -> MethodEdits:
        """Store each version with its report, and activate it from now."""
        chosen = [self._chosen(request, method) for method in request.fingerprints]
        async with calibrator.change(activations.LOCK) as db:
            for edit, entry, method, report in chosen:
                if report:
                    reason = f"read from {entry.file.name}"
                    if request.reason:
                        reason += f": {request.reason}"
                    if not report.passed:
                        reason += activations.FORCED
                    await drafts.store(calibrator, db, entry.id, method, request.actor)
                    await studies.keep_report(calibrator, db, entry.id, report, request.actor)
                    choice = activations.Choice(method.version)
                    await activations.activate(
                        calibrator, db, entry.id, choice, None, request.actor, reason
                    )
                await site_methods.note(db, entry.id, fingerprint=edit.fingerprint, problem=None)
        self._reviewed = {}
        return MethodEdits(edits=tuple(found.edit for found in chosen))

    def _chosen(self, request: TakeMethods, method: str) -> _Reviewed:
        found = self._reviewed.get(method) if request.site == self._reviewed_for else None
        if found is None or found.edit.fingerprint != request.fingerprints[method]:
            raise ConflictError(f"method {method} has changed since it was validated; apply again")
        if found.edit.failures and not request.force:
            raise ConflictError(f"method {method} failed validation")
        return found


async def _edited(calibrator: Calibrator) -> list[tuple[MethodEdit, MethodFile, Written | None]]:
    """The methods whose files are not as last taken, with those files if they can be read."""
    async with calibrator.transaction() as db:
        noted = {row["method"]: row for row in await rows(db, select(site_method))}
    edited: list[tuple[MethodEdit, MethodFile, Written | None]] = []
    for entry in calibrator.site.methods:
        last = noted.get(entry.id)
        path = calibrator.site.resolve(entry.file)
        try:
            written = await asyncio.to_thread(site_methods.read, path)
        except (InputError, OSError) as error:
            problem = storable(str(error))
            # One that has a version and was like this at the start, as after a restore without
            # its references, is no edit, and must not stand in the way of others.
            if not (last and last["fingerprint"] and last["problem"] == problem):
                edited.append((MethodEdit(method=entry.id, problem=problem), entry, None))
            continue
        if last is None or last["fingerprint"] != written.fingerprint:
            edit = MethodEdit(method=entry.id, fingerprint=written.fingerprint)
            edited.append((edit, entry, written))
    return edited


async def _review(
    calibrator: Calibrator,
    edit: MethodEdit,
    entry: MethodFile,
    written: Written,
    earlier: _Reviewed | None,
) -> _Reviewed:
    source = str(calibrator.site.resolve(entry.file))
    method = await drafts.build(calibrator, written.data, source, written.files)
    async with calibrator.transaction() as db:
        state = await versions.state(calibrator, db, entry.id)
    found: dict[str, object] = {"active_version": state.active_version, "version": method.version}
    if method.version == state.active_version:
        return _Reviewed(edit.model_copy(update=found), entry, method, None)

    report = earlier.report if earlier else None
    if report is None or report.version != method.version:
        users = calibrator.instruments_using(entry.id)
        report = await studies.try_method(calibrator, method, users, ValidationOrder())
    differences: list[str] = []
    if state.active_version:
        active = await versions.load(calibrator, entry.id, state.active_version)
        differences += _differences(active, method)
    differences += [f"{id_} loses its own version" for id_ in state.instrument_versions]
    found["differences"] = tuple(map(storable, differences))
    found["failures"] = tuple(map(storable, _failures(report)))
    return _Reviewed(edit.model_copy(update=found), entry, method, report)


def _differences(old: Method, new: Method) -> Iterator[str]:
    """The keys in which the two versions' settings differ, and the gases whose references do."""
    yield from differences_of_tables(_settings(old), _settings(new))
    for gas in new.gases:
        if gas in old.gases and _digests(old, gas) != _digests(new, gas):
            yield f"{gas} has other references"


def _settings(method: Method) -> dict[str, Any]:
    keys = method.definition.model_dump(mode="json", by_alias=True)
    keys["gas"] = [gas | {"id": gas["name"]} for gas in keys["gas"]]
    return keys


def _digests(method: Method, gas: str) -> list[str]:
    return [file.digest for file in method.references[gas]]


def _failures(report: Validation) -> Iterator[str]:
    for figure in report.figures:
        if not figure.passed:
            limits = [("at least", figure.low), ("at most", figure.high)]
            allowed = " and ".join(f"{word} {at:.3g}" for word, at in limits if at is not None)
            yield f"{figure.label} is {figure.value:.3g} {figure.unit}, and must be {allowed}"
    for finding in report.findings:
        if finding.passed is False:
            yield ": ".join(filter(None, (finding.rule, finding.gas, finding.detail)))
