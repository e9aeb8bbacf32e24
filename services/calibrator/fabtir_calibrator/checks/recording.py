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
_BLACK = 0.2 * _LIT  # of the same; a gap this dark inside the lit range says nothing about the gas
_LEAST_WAVENUMBER_PER_CM = 400  # where the mid-infrared ends
# A usable peak lies between these: at the first, noise is 3 % of it, and at the second, only 1 % of
# the light is left.
_LEAST_PEAK_TO_NOISE = 30.0
_MOST_ABSORBANCE = 2.0
_INDEPENDENT_POINTS = 8  # nearer points share their noise, through apodization and zero filling
# For normal noise, the median size of a second difference, in standard deviations of one point:
# the median of |x| is 0.6745 σ, and the weights 1, -2, 1 multiply the variance by 6.
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * 6**0.5
_LEAST_UNCERTAINTY = 1e-4  # the least that a reference file may state


async def make_reference(
    calibrator: Calibrator, db: AsyncConnection, evidence: CheckEvidence, check_id: str, actor: str
) -> Judgement:
    """Judge a recording, and store its reference if it passes.

    The reference is not preferred: a method takes it up only when a person says so.
    """
    zero_scans = [await _fetch(calibrator, result) for result in evidence.step(ZERO)]
    gas_scans = [await _fetch(calibrator, result) for result in evidence.step(DIRECT)]
    method = evidence.method
    if method is None:
        return Judgement("inconclusive", "the scans were not analysed with a method of this site")
    try:
        optics = method.instrument.optics
        spectrum = await asyncio.to_thread(absorbance, gas_scans, zero_scans, optics)
        peak = float(spectrum.values.max())
        noise = _noise(spectrum)
        least_peak = _LEAST_PEAK_TO_NOISE * noise
        level = figure("peak absorbance", peak, low=least_peak, high=_MOST_ABSORBANCE)
        if not level.passed:
            return Judgement("fail", _why_unusable(peak, noise), (level,))
        file = await asyncio.to_thread(_file, evidence, method, spectrum, check_id)
        inspection = await asyncio.to_thread(inspect, file)
    except InputError as error:
        return Judgement("inconclusive", str(error))

    await references.store(calibrator, db, file, inspection, actor, preferred=False)
    summary = (
        f"recorded {inspection.gas} as reference {file.digest[:12]}; "
        f"its peak absorbance is {peak:.3g}"
    )
    if peak > LINEAR_ABSORBANCE:
        summary += f", above the {LINEAR_ABSORBANCE} up to which Beer's law is safe"
    return Judgement("pass", summary, (level,), file.digest)


async def _fetch(calibrator: Calibrator, result: Result) -> Scan:
    request = GetArchivedScan(of_instrument=result.instrument, scan_id=result.scan_id)
    try:
        return await ask(calibrator.bus, request)
    except NotFoundError as error:
        # A result can get here before its scan has reached the archive, so this is tried again.
        raise UnavailableError(f"a reference waits for the archive: {error}") from error


def _noise(spectrum: Spectrum) -> float:
    """One standard deviation, from a median that the gas's bands hardly move."""
    second_differences = np.diff(spectrum.values[::_INDEPENDENT_POINTS], 2)
    return float(np.median(np.abs(second_differences))) / _MEDIAN_SECOND_DIFFERENCE


def _why_unusable(peak: float, noise: float) -> str:
    if peak > _MOST_ABSORBANCE:
        fix = "a weaker cylinder or a shorter cell"
    else:
        fix = "a stronger cylinder or more scans"
    return f"its peak absorbance is {peak:.3g}, with noise of {noise:.2g}; use {fix}"


def absorbance(gas_scans: Sequence[Scan], zero_scans: Sequence[Scan], defaults: Optics) -> Spectrum:
    """The absorbance of the mean spectra, from the first wavenumber with light to the last."""
    gas_spectra = [_light(scan, defaults) for scan in gas_scans]
    zero_spectra = [_light(scan, defaults) for scan in zero_scans]
    first = gas_spectra[0]
    for spectrum in (*gas_spectra, *zero_spectra):
        if spectrum.quantity != first.quantity or spectrum.values.size != first.values.size:
            raise InputError("the instrument's settings changed while it recorded; record it again")
    sample = _mean(gas_spectra)
    blank = _mean(zero_spectra)

    infrared = first.wavenumber_per_cm > _LEAST_WAVENUMBER_PER_CM
    lit = np.flatnonzero((blank > _LIT * blank[infrared].max()) & infrared)
    inside = slice(lit[0], lit[-1] + 1)
    # Black gaps within that, such as from CO2 in the optics, are given no absorbance.
    not_black = blank > _BLACK * blank[lit].max()
    transmittance = np.divide(sample, blank, out=np.ones(blank.size), where=not_black)
    values = transform.to_absorbance(transmittance[inside])
    return Spectrum(first.wavenumber_per_cm[inside], values, "absorbance", first.optics)


def _light(scan: Scan, defaults: Optics) -> Spectrum:
    """A scan as a spectrum whose values are in proportion to the light."""
    measurement = scan.measurement()
    measurement = replace(measurement, optics=transform.complete(measurement.optics, defaults))
    if isinstance(measurement, Interferogram):
        return transform.single_beam(measurement)
    if measurement.quantity == "absorbance":
        return replace(measurement, values=10**-measurement.values)
    return measurement


def _mean(spectra: Sequence[Spectrum]) -> Floats:
    return np.asarray(np.mean([spectrum.values for spectrum in spectra], axis=0, dtype=float))


def _file(
    evidence: CheckEvidence, method: MethodDefinition, spectrum: Spectrum, check_id: str
) -> ReferenceFile:
    """The spectrum as JCAMP-DX, stated with the cylinder's gas and the cell's mean conditions."""
    cylinder = evidence.plan.cylinders[0]
    ((gas, ppm),) = cylinder.ppm.items()
    results = evidence.step(DIRECT)
    conditions = {
        key: fmean(getattr(result.cell, key) or getattr(method.cell, key) for result in results)
        for key in ("path_m", "temperature_k", "pressure_kpa")
    }
    source = f"recorded on {results[0].instrument} from cylinder {cylinder.id}"
    if any(result.origin == "simulated" for result in results):
        source = f"SIMULATED, {source}"
    uncertainty = (cylinder.relative_uncertainty**2 + method.cell.path_uncertainty**2) ** 0.5
    data = jcamp.write({gas: spectrum}, Document("recorded", acquired_at=results[0].start))
    return ReferenceFile(f"{check_id}.jdx", data).stating(
        gas=gas,
        concentration_ppm=ppm,
        source=source,
        relative_uncertainty=min(1.0, max(_LEAST_UNCERTAINTY, uncertainty)),
        **conditions,
    )
