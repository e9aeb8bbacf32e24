"""Makes a reference from the instrument's own scans of a cylinder and of zero gas."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import ask
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.formats import Document, jcamp
from fabtir.library import ReferenceFile
from fabtir.messages.results import Result
from fabtir.messages.scans import GetArchivedScan, Scan
from fabtir.methods import MethodDefinition
from fabtir.spectroscopy.absorption.measured import LINEAR_ABSORBANCE
from fabtir.spectroscopy.data import Floats, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.signal import transform
from fabtir_calibrator.checks.evidence import CheckEvidence
from fabtir_calibrator.checks.verdicts import Judgement
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.figures import figure
from fabtir_calibrator.library import references
from fabtir_calibrator.library.inspection import inspect
from fabtir_calibrator.validity.plans import DIRECT, ZERO

_LIT = 0.1  # of the zero gas's highest signal; below it the ratio is mostly noise
_LEAST_PEAK_TO_NOISE = 30.0
_MOST_ABSORBANCE = 2.0


async def make_reference(
    context: Calibrator, db: AsyncConnection, seen: CheckEvidence, id_: str, actor: str
) -> Judgement:
    """The reference is stored but not preferred: a method takes it up only when a person says so."""
    zero, gas = [
        [await _fetch(context, result) for result in seen.step(label)] for label in (ZERO, DIRECT)
    ]
    try:
        if seen.method is None:
            raise InputError("the scans were not analysed with a method of this site")
        spectrum = await asyncio.to_thread(absorbance, gas, zero, seen.method.instrument.optics)
        peak = float(spectrum.values.max())
        # Second differences of points that are far enough apart to be independent.
        noise = float(np.median(np.abs(np.diff(spectrum.values[::8], 2)))) / (0.6745 * 6**0.5)
        level = figure(
            "peak absorbance", peak, low=_LEAST_PEAK_TO_NOISE * noise, high=_MOST_ABSORBANCE
        )
        if not level.passed:
            fix = (
                "a weaker cylinder or a shorter cell"
                if peak > _MOST_ABSORBANCE
                else "a stronger cylinder or more scans"
            )
            return Judgement(
                "fail",
                f"its peak absorbance is {peak:.3g}, with noise of {noise:.2g}; use {fix}",
                (level,),
            )
        file = await asyncio.to_thread(_file, seen, seen.method, spectrum, id_)
        found = await asyncio.to_thread(inspect, file)
    except InputError as error:
        return Judgement("inconclusive", str(error))
    await references.store(context, db, file, found, actor, preferred=False)
    warning = f", above the {LINEAR_ABSORBANCE} up to which Beer's law is safe" * (
        peak > LINEAR_ABSORBANCE
    )
    summary = f"recorded {found.gas} as reference {file.digest[:12]}; its peak absorbance is {peak:.3g}{warning}"
    return Judgement("pass", summary, (level,), file.digest)


async def _fetch(context: Calibrator, result: Result) -> Scan:
    try:
        return await ask(
            context.bus, GetArchivedScan(of_instrument=result.instrument, scan_id=result.scan_id)
        )
    except NotFoundError as error:
        raise UnavailableError(f"a reference waits for the archive: {error}") from error


def absorbance(gas: Sequence[Scan], zero: Sequence[Scan], defaults: Optics) -> Spectrum:
    """Of the mean spectra, over the widest stretch where the instrument has light."""
    spectra = [_spectrum(scan, defaults) for scan in (*gas, *zero)]
    first = spectra[0]
    if any(
        one.quantity != first.quantity or one.values.size != first.values.size for one in spectra
    ):
        raise InputError("the instrument's settings changed while it recorded; record it again")
    sample, blank = _mean(spectra[: len(gas)]), _mean(spectra[len(gas) :])
    lit = np.flatnonzero(
        (blank > _LIT * blank[first.wavenumber_per_cm > 400].max())
        & (first.wavenumber_per_cm > 400)
    )
    inside = slice(lit[0], lit[-1] + 1)
    # Black gaps within it, such as from CO2 in the optics, say nothing about the gas.
    ratio = np.divide(
        sample, blank, out=np.ones(blank.size), where=blank > 0.2 * _LIT * blank[lit].max()
    )
    return Spectrum(
        first.wavenumber_per_cm[inside],
        transform.to_absorbance(ratio[inside]),
        "absorbance",
        first.optics,
    )


def _spectrum(scan: Scan, defaults: Optics) -> Spectrum:
    measured = scan.measurement()
    measured = replace(measured, optics=transform.complete(measured.optics, defaults))
    if isinstance(measured, Interferogram):
        return transform.single_beam(measured)
    return (
        replace(measured, values=10**-measured.values)
        if measured.quantity == "absorbance"
        else measured
    )


def _mean(spectra: Sequence[Spectrum]) -> Floats:
    return np.asarray(np.mean([spectrum.values for spectrum in spectra], axis=0, dtype=float))


def _file(
    seen: CheckEvidence, method: MethodDefinition, spectrum: Spectrum, id_: str
) -> ReferenceFile:
    cylinder, results = seen.plan.cylinders[0], seen.step(DIRECT)
    ((gas, ppm),) = cylinder.ppm.items()
    conditions = {
        key: fmean(getattr(result.cell, key) or getattr(method.cell, key) for result in results)
        for key in ("path_m", "temperature_k", "pressure_kpa")
    }
    simulated = "SIMULATED, " * any(result.origin == "simulated" for result in results)
    file = ReferenceFile(
        f"{id_}.jdx",
        jcamp.write({gas: spectrum}, Document("recorded", acquired_at=results[0].start)),
    )
    return file.stating(
        gas=gas,
        concentration_ppm=ppm,
        source=f"{simulated}recorded on {results[0].instrument} from cylinder {cylinder.id}",
        relative_uncertainty=min(
            1.0,
            max(1e-4, (cylinder.relative_uncertainty**2 + method.cell.path_uncertainty**2) ** 0.5),
        ),
        **conditions,
    )
