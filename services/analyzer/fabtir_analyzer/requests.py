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

_CURVE_DECIMALS = 8  # far below any noise, and it shortens the JSON


async def answer(inputs: Inputs, library: Library, numerics: Executor, request: Analyze) -> Fit:
    """Fit the request's scan and, if it asks, search the residual for other gases."""
    scan, given_background = request.scans()
    analyzer = await inputs.analyzer(scan, request.method_version)
    loop = asyncio.get_running_loop()
    background: Background | None
    if given_background:
        measurement = given_background.measurement()
        background = await loop.run_in_executor(numerics, analyzer.prepare_background, measurement)
    else:
        background = await inputs.background(scan, analyzer)
    fit = await loop.run_in_executor(numerics, _fit, request, analyzer, scan, background)
    if not request.identify:
        return fit
    identifier = await library.identifier(analyzer)
    candidates = await loop.run_in_executor(numerics, _search, identifier, scan, background)
    return fit.model_copy(update={"candidates": candidates})


def _fit(request: Analyze, analyzer: Analyzer, scan: Scan, background: Background | None) -> Fit:
    result, curves = analyze_scan(analyzer, scan, background, curves=request.curves)
    return Fit(result=result, curves=_for_the_wire(curves) if curves else None)


def _search(
    identifier: Identifier, scan: Scan, background: Background | None
) -> tuple[Candidate, ...]:
    matches = identifier.identify(scan.measurement(), background, scan.cell)
    return tuple(
        Candidate(
            gas=match.gas,
            fit=match.fit,
            probability=match.probability,
            ppm=match.ppm,
            modelled=match.modelled,
        )
        for match in matches
    )


def _for_the_wire(curves: Curves) -> FitCurves:
    return FitCurves(
        wavenumber_per_cm=_listed(curves.wavenumber_per_cm),
        measured=_listed(curves.measured),
        fitted=_listed(curves.fitted),
        gases={gas: _listed(values) for gas, values in curves.gases.items()},
    )


def _listed(values: Floats) -> list[float]:
    finite = np.nan_to_num(values.astype(float))  # JSON has no NaN or infinity
    listed: list[float] = finite.round(_CURVE_DECIMALS).tolist()
    return listed
