"""A duct's flow from the dilution of a tracer: flow = feed / (share of the gas that it adds)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fabtir.api.runs import StoredRun
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.text.times import in_zone
from fabtir.timing.rhythm import from_micros, micros
from fabtir_cli.campaign.plan import Campaign, Tracer
from fabtir_cli.campaign.readings import Readings, Series, has_mark, valid
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage.marks import Mark

_LEAST_SIGMAS = 10  # of one scan's noise; a weaker tracer is taken to be absent
# A steady scan is within this share of the median, or within so many times its noise.
_STEADY_SHARE = 0.05
_STEADY_SIGMAS = 4
_MOST_UNSTEADY = 0.1  # of the scans
_TRACE_SHARE = 0.02  # of the tracer's level: under it, the tracer is gone
_BASE_PERCENTILE = 10  # of the readings outside its time, which is what the duct always holds


class TracerFlow(NamedTuple):
    """The flow, and the time in which the gas's readings are the tracer's: None for all of it."""

    flow: Flow
    gas: str
    ppm: float
    present: Range | None


def flow_by_tracer(
    campaign: Campaign, tracer: Tracer, readings: Readings, runs: Sequence[StoredRun]
) -> TracerFlow:
    """Work out one steady flow. Raises `InputError` if the tracer cannot be trusted with it."""
    gas = gas_name(tracer.gas)
    if gas not in readings.by_gas:
        raise InputError(f"the tracer {gas} is not measured; add it to the method")
    series = valid(readings.by_gas[gas])
    during = series
    window = None
    if tracer.start and tracer.end:
        window = (in_zone(tracer.start, campaign.zone), in_zone(tracer.end, campaign.zone))
        is_inside = series["start_us"] >= micros(window[0])
        is_inside &= series["end_us"] <= micros(window[1])
        during = series[is_inside]
    if not during.size:
        raise InputError(
            f"no valid scan of the tracer {gas} lies between its start and end; "
            f"check them, and the timezone ({campaign.timezone})"
        )
    for run in runs:
        if gas in run.feed_kg and (not window or (run.start < window[1] and run.end > window[0])):
            raise InputError(
                f"the tracer {gas} is also a process gas, fed in run {run.id}; "
                "give a start and end at which no run feeds it, or use another tracer"
            )
    native_ppm = tracer.native_ppm or 0.0
    steady = _steady(gas, during, native_ppm)
    added_ppm = float(steady["ppm"].mean()) - native_ppm
    present = None
    if window:
        if tracer.native_ppm is None:
            _require_no_native(gas, series[~is_inside], added_ppm)
        present = _episode(series, window, native_ppm + _TRACE_SHARE * added_ppm, runs)
    slm = tracer.sccm / 1000 / (added_ppm * 1e-6)
    uncertainty = math.hypot(tracer.relative_uncertainty, _sigma_ppm(steady) / added_ppm)
    flow = Flow(slm=min(slm, 1e9), relative_uncertainty=min(uncertainty, 1))
    return TracerFlow(flow, gas, added_ppm, present)


def take_out(found: TracerFlow, readings: Readings) -> None:
    """Remove the tracer from a place's readings: it is no emission of the tool's."""
    series = readings.by_gas.get(found.gas)
    if series is None:
        return
    if found.present is None:
        del readings.by_gas[found.gas]
        return
    start_us, end_us = map(micros, found.present)
    during = (series["end_us"] > start_us) & (series["start_us"] < end_us)
    for name in ("ppm", "reference_sigma_ppm", "path_sigma_ppm", "model_sigma_ppm"):
        series[name][during] = 0


def _steady(gas: str, during: Series, native_ppm: float) -> Series:
    """The scans near the median, which must be nearly all."""
    level_ppm = float(np.median(during["ppm"]))
    added_ppm = level_ppm - native_ppm
    noise_ppm = float(np.median(np.nan_to_num(during["sigma_ppm"])))
    limit_ppm = float(np.median(np.nan_to_num(during["detection_limit_ppm"])))
    if added_ppm <= max(_LEAST_SIGMAS * noise_ppm, limit_ppm):
        raise InputError(
            f"the tracer {gas} is absent or too weak to give a flow: it adds {added_ppm:.3g} ppm; "
            "check its feed, or give the start and end of the time in which it was fed"
        )
    if has_mark(during, Mark.SATURATED).any():
        raise InputError(f"the tracer {gas} is saturated, so it gives no flow; feed less of it")
    margin_ppm = max(_STEADY_SHARE * added_ppm, _STEADY_SIGMAS * noise_ppm)
    is_steady = np.abs(during["ppm"] - level_ppm) <= margin_ppm
    if 1 - is_steady.mean() > _MOST_UNSTEADY:
        raise InputError(
            f"the tracer {gas} is not steady: it reads from {during['ppm'].min():.4g} to "
            f"{during['ppm'].max():.4g} ppm, so the process makes or uses it too, or the flow "
            "changed; give a start and end at which the tool was idle, or a flow table"
        )
    steady: Series = during[is_steady]
    return steady


def _require_no_native(gas: str, outside: Series, added_ppm: float) -> None:
    base_ppm = np.percentile(outside["ppm"], _BASE_PERCENTILE) if outside.size else 0.0
    if base_ppm > _TRACE_SHARE * added_ppm:
        raise InputError(
            f"the duct holds {base_ppm:.4g} ppm or more of the tracer {gas} outside its start and "
            "end too; give that as native_ppm, or leave them out if it was fed throughout"
        )


def _episode(series: Series, window: Range, gone_ppm: float, runs: Sequence[StoredRun]) -> Range:
    """The window with the tracer's rise and fall, which no run is part of."""
    start_us, end_us = map(micros, window)
    gone = series[series["ppm"] < gone_ppm]
    before_us = [series["start_us"][0], *gone["end_us"], *(micros(run.end) for run in runs)]
    after_us = [series["end_us"][-1], *gone["start_us"], *(micros(run.start) for run in runs)]
    first_us = max((time for time in before_us if time <= start_us), default=start_us)
    last_us = min((time for time in after_us if time >= end_us), default=end_us)
    return from_micros(int(first_us)), from_micros(int(last_us))


def _sigma_ppm(steady: Series) -> float:
    """Of the mean reading: its scatter, and the errors that all the scans share."""
    shared = ("background_sigma_ppm", "reference_sigma_ppm", "path_sigma_ppm", "model_sigma_ppm")
    parts_ppm = [np.nan_to_num(steady[name]).mean() for name in shared]
    noise_ppm = max(steady["ppm"].std(), np.nan_to_num(steady["sigma_ppm"]).mean())
    return math.hypot(noise_ppm / math.sqrt(steady.size), *parts_ppm)
