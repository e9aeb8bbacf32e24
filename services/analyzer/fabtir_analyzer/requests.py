"""Answers `Analyze`: one scan on request, with nothing stored."""

import asyncio
from concurrent.futures import Executor

import numpy as np

from fabtir.analysis import Analyzer, Background, Curves, Identifier
from fabtir.analysis.pipeline import analyze_scan
from fabtir.messages.analysis import Analyze, Candidate, Fit, FitCurves
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Floats
from fabtir_analyzer.inputs import Inputs
from fabtir_analyzer.library import Library


async def answer(inputs: Inputs, library: Library, numerics: Executor, request: Analyze) -> Fit:
    scan, given = request.scans()
    analyzer = await inputs.analyzer(scan, request.method_version)
    loop = asyncio.get_running_loop()
    background: Background | None
    if given:
        background = await loop.run_in_executor(
            numerics, analyzer.prepare_background, given.measurement()
        )
    else:
        background = await inputs.background(scan, analyzer)
    fit = await loop.run_in_executor(numerics, _fit, request, analyzer, scan, background)
    if not request.identify:
        return fit
    candidates = await loop.run_in_executor(
        numerics, _search, await library.identifier(analyzer), scan, background
    )
    return fit.model_copy(update={"candidates": candidates})


def _fit(request: Analyze, analyzer: Analyzer, scan: Scan, background: Background | None) -> Fit:
    result, curves = analyze_scan(analyzer, scan, background, curves=request.curves)
    return Fit(result=result, curves=_for_the_wire(curves) if curves else None)


def _search(
    identifier: Identifier, scan: Scan, background: Background | None
) -> tuple[Candidate, ...]:
    return tuple(
        Candidate(
            gas=one.gas,
            fit=one.fit,
            probability=one.probability,
            ppm=one.ppm,
            modelled=one.modelled,
        )
        for one in identifier.identify(scan.measurement(), background, scan.cell)
    )


def _for_the_wire(curves: Curves) -> FitCurves:
    return FitCurves(
        wavenumber_per_cm=_listed(curves.wavenumber_per_cm),
        measured=_listed(curves.measured),
        fitted=_listed(curves.fitted),
        gases={gas: _listed(values) for gas, values in curves.gases.items()},
    )


def _listed(values: Floats) -> list[float]:
    listed: list[float] = np.nan_to_num(values.astype(float)).round(8).tolist()
    return listed
