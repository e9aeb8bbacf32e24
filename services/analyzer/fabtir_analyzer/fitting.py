"""The fit of one scan on request, with nothing stored. This runs in a workshop's process."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir.analysis import Analyzer, Background, Curves, Identifier
from fabtir.analysis.pipeline import analyze_scan
from fabtir.errors import InputError
from fabtir.messages.analysis import Candidate, Fit, FitCurves
from fabtir.messages.methods import GetMethodBundle
from fabtir.messages.scans import Scan
from fabtir.methods import Method
from fabtir.runtime.workbench import ask_parent
from fabtir.spectroscopy.data import Floats
from fabtir_analyzer.library import ask_calibrator, identifier_for

_CURVE_DECIMALS = 8  # far below any noise, and it shortens the JSON


class Order(NamedTuple):
    """What to fit, and what to give."""

    service_id: str  # a process may serve several, whose caches must not mix
    version: str
    scan: Scan
    background: Scan | None  # None: the one that the scan names
    curves: bool
    identify: bool


class WantedBackground(NamedTuple):
    """A question to the parent, which answers with that scan."""

    instrument: str
    scan_id: str


def fit(order: Order) -> Fit:
    """Fit the scan and, if the order asks, search the residual for other gases."""
    analyzer = _analyzer(order.service_id, order.version)
    background = _background(analyzer, order)
    result, curves = analyze_scan(analyzer, order.scan, background, curves=order.curves)
    candidates = _search(identifier_for(analyzer), order.scan, background) if order.identify else ()
    return Fit(
        result=result, curves=_for_the_wire(curves) if curves else None, candidates=candidates
    )


@lru_cache(maxsize=8)
def _analyzer(service_id: str, version: str) -> Analyzer:
    bundle = ask_calibrator(GetMethodBundle(version=version))
    return Analyzer(Method.from_bytes(bundle.payload))


def _background(analyzer: Analyzer, order: Order) -> Background | None:
    if order.background:
        return analyzer.prepare_background(order.background.measurement())
    scan = order.scan
    if scan.background_id is None or analyzer.method.definition.analysis.background == "self":
        return None
    return _prepared(analyzer, WantedBackground(scan.instrument, scan.background_id))


@lru_cache(maxsize=256)  # reprocessing takes every instrument's scans in turn
def _prepared(analyzer: Analyzer, wanted: WantedBackground) -> Background:
    try:
        return analyzer.prepare_background(ask_parent(wanted).measurement())
    except InputError as error:
        raise InputError(f"its background {wanted.scan_id} cannot be used: {error}") from error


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
