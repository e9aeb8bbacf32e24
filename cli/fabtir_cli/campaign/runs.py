"""A campaign's process runs: read from a list, or found from the concentrations."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np

from fabtir.api.runs import StoredRun
from fabtir.errors import InputError
from fabtir.flow import WATER
from fabtir.text.wording import one_of
from fabtir.timing.rhythm import SECOND_US, from_micros, micros
from fabtir_cli.campaign.inventory import some
from fabtir_cli.campaign.plan import Campaign
from fabtir_cli.campaign.readings import Readings, Series, valid
from fabtir_gateway.accounting.sums import Doubles, Range
from fabtir_gateway.calendar import merge_ranges
from fabtir_gateway.gases import is_fluorinated
from fabtir_gateway.runs.table import MAX_BYTES, read_runs
from fabtir_gateway.runs.totals import MAX_RUNS

TOOL = "tool"

_BASE_PERCENTILE = 2  # of a gas's readings: its level between runs
# A gas shows runs if it rises above that by so many times its noise, and by this share of its peak.
_RISE_SIGMAS = 10
_RISE_SHARE = 0.5
_ON_SHARE = 0.03  # of the rise: a run lasts while any such gas is above it
_ON_SIGMAS = 7  # above the base, which itself lies two below the mean
_MINOR_SHARE = 0.01  # of the greatest rise; a gas with less may only be another's shadow
_STICKY = ("HF",)  # it leaves a line so slowly that it would join the runs
_QUARTILE_STEP_SIGMAS = 0.45  # a quarter of the steps in white noise are smaller than this
# Two runs are of one kind if their amounts, as vectors of gases, differ by less than this share.
_ALIKE = 0.25
_ZONE_SHIFTS = [timedelta(minutes=30 * step) for step in sorted(range(-52, 53), key=abs)]
_GOOD_FIT = 0.8  # of the runs' time has gas
_CLEARLY_BETTER = 0.15


def listed_runs(campaign: Campaign) -> list[StoredRun]:
    """The runs in the campaign's list, in order. They must be of one tool, and not overlap."""
    keys = campaign.runs
    if not keys.file:
        return []
    path = campaign.resolve(keys.file)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        offered, _ = read_runs(
            data, campaign.zone, keys.decimal, keys.date_order, keys.encoding, keys.tool or TOOL
        )
        tools = sorted({run.tool for run, _ in offered})
        if keys.tool and keys.tool not in tools:
            raise InputError(f"has no run of the tool {keys.tool!r}; {one_of(keys.tool, tools)}")
        if not keys.tool and len(tools) > 1:
            raise InputError(f"has runs of {some(tools)}; choose one with runs.tool")
        offered = [each for each in offered if not keys.tool or each.run.tool == keys.tool]
        if not 0 < len(offered) <= MAX_RUNS:
            raise InputError(f"has {len(offered)} runs; it must have from 1 to {MAX_RUNS}")
        run_id, uses = Counter(run.id for run, _ in offered).most_common(1)[0]
        if uses > 1:
            raise InputError(f"{uses} runs are called {run_id!r}; each must differ")
        offered.sort(key=lambda each: each.run.start)
        for earlier, later in pairwise(offered):
            if later.run.start < earlier.run.end:
                raise InputError(f"the runs at {earlier.place} and {later.place} overlap")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return [_stored(**run.model_dump()) for run, _ in offered]


def found_runs(readings: Readings, running: Sequence[Range]) -> list[StoredRun]:
    """A run for each time in which gas came. Those that gave alike are of one kind."""
    kinds: list[Doubles] = []
    runs = []
    telling = [valid(each) for gas, each in readings.by_gas.items() if _is_process_gas(gas)]
    pulses = _pulses(readings, running, margin=1)
    if len(pulses) > MAX_RUNS:
        return []
    for number, (start, end) in enumerate(pulses, 1):
        amounts = np.array([_ppm_s(series, start, end) for series in telling])
        distances = [np.linalg.norm(amounts - kind) / np.linalg.norm(kind) for kind in kinds]
        if min(distances, default=math.inf) > _ALIKE:
            kinds.append(amounts)
            distances.append(np.float64(0))
        recipe = f"kind {np.argmin(distances) + 1}"
        times = {"start": start, "end": end}
        runs.append(_stored(id=str(number), tool=TOOL, recipe=recipe, **times))
    return runs


def periods_of(runs: Sequence[StoredRun], tail_s: float, running: Sequence[Range]) -> list[Range]:
    """Each run's time with its tail, which stops at the next run and where the readings do."""
    periods = []
    for run, following in zip(runs, [*runs[1:], None], strict=True):
        limits = [run.end + timedelta(seconds=tail_s)]
        limits += [following.start] if following else []
        limits += [end for start, end in running if start < run.end <= end]
        periods.append((run.start, min(limits)))
    return periods


def compare_with_readings(
    campaign: Campaign, runs: Sequence[StoredRun], readings: Readings, running: Sequence[Range]
) -> Iterator[str]:
    """Notes on listed runs that miss the readings or the gas. Raises if none meets a reading."""
    periods = [(run.start, run.end) for run in runs]
    watched_s = _shared_s(periods, running, timedelta())
    advice = _better_zone(campaign, periods, _pulses(readings, running, margin=0))
    if not watched_s.any():
        raise InputError(
            f"the runs last from {campaign.local(runs[0].start)} to {campaign.local(runs[-1].end)}"
            f", and none meets the readings, from {campaign.local(running[0][0])} to "
            f"{campaign.local(running[-1][1])} ({campaign.timezone}). "
            + (advice or "Check their dates, and the timezone.")
        )
    if outside := [run.id for run, seconds in zip(runs, watched_s, strict=True) if not seconds]:
        yield f"These runs lie outside the readings, and have no figures: {some(outside)}."
    if advice:
        yield advice


def _stored(**fields: object) -> StoredRun:
    blank = {"process": "", "feed_kg": {}, "stored_at": datetime.now(UTC), "stored_by": ""}
    return StoredRun.model_validate(blank | fields)


def _is_process_gas(gas: str) -> bool:
    return gas == "N2O" or (gas != WATER and gas not in _STICKY and is_fluorinated(gas))


def _pulses(readings: Readings, running: Sequence[Range], margin: int) -> list[Range]:
    """The times in which a process gas is up, with `margin` scans more on either side."""
    levels = []
    for gas, series in readings.by_gas.items():
        if _is_process_gas(gas) and (usable := valid(series)).size:
            levels.append((usable, *_rise_and_threshold_ppm(usable)))
    greatest_ppm = max((rise_ppm for _, rise_ppm, _ in levels), default=0.0)
    on_us: list[tuple[float, float]] = []
    for series, rise_ppm, threshold_ppm in levels:
        if rise_ppm > _MINOR_SHARE * greatest_ppm:
            on_us += _spans_us(series, series["ppm"] > threshold_ppm)
    on = merge_ranges((from_micros(int(start)), from_micros(int(end))) for start, end in on_us)
    scan = timedelta(microseconds=float(np.median(np.diff(readings.intervals_us()))))
    pulses = []
    for opens, closes in running:
        own = [(max(a, opens), min(b, closes)) for a, b in on if a < closes and b > opens]
        middles = (end + (start - end) / 2 for (_, end), (start, _) in pairwise(own))
        bounds = pairwise([opens, *middles, closes])
        for (start, end), (earliest, latest) in zip(own, bounds, strict=False):
            pulses.append((max(start - margin * scan, earliest), min(end + margin * scan, latest)))
    return pulses


def _rise_and_threshold_ppm(series: Series) -> tuple[float, float]:
    """How far a gas rises, or 0 if that tells of no run; and above what it is on."""
    ppm = series["ppm"]
    steps_ppm = np.abs(np.diff(ppm)) if ppm.size > 1 else np.zeros(1)
    noise_ppm = float(np.percentile(steps_ppm, 25)) / _QUARTILE_STEP_SIGMAS
    if not np.isnan(series["sigma_ppm"]).all():
        fit_ppm = np.hypot(series["sigma_ppm"], np.nan_to_num(series["model_sigma_ppm"]))
        noise_ppm = float(np.nanmedian(fit_ppm))
    base_ppm = float(np.percentile(ppm, _BASE_PERCENTILE))
    peak_ppm = float(ppm.max())
    if peak_ppm - base_ppm < _RISE_SHARE * peak_ppm:
        return 0.0, math.inf
    rise_ppm = peak_ppm - base_ppm
    threshold_ppm = base_ppm + max(_ON_SHARE * rise_ppm, _ON_SIGMAS * noise_ppm)
    return (rise_ppm if rise_ppm > _RISE_SIGMAS * noise_ppm else 0.0), threshold_ppm


def _spans_us(series: Series, is_on: np.typing.NDArray[np.bool_]) -> list[tuple[float, float]]:
    """Each row of readings that are on, across any gap among them."""
    changes = np.diff(is_on.astype(int), prepend=0, append=0)
    starts_us = series["start_us"][np.flatnonzero(changes > 0)]
    ends_us = series["end_us"][np.flatnonzero(changes < 0) - 1]
    return list(zip(starts_us, ends_us, strict=True))


def _ppm_s(series: Series, start: datetime, end: datetime) -> float:
    part = series[(series["end_us"] > micros(start)) & (series["start_us"] < micros(end))]
    return float(part["ppm"] @ (part["end_us"] - part["start_us"])) / SECOND_US


def _shared_s(periods: Sequence[Range], others: Sequence[Range], shift: timedelta) -> Doubles:
    """How much of each period, moved by `shift`, lies in the others, which are in order."""
    edges_s = np.array([[time.timestamp() for time in each] for each in others])
    lengths_s = np.diff(edges_s)[:, 0]
    so_far_s = np.column_stack([lengths_s.cumsum() - lengths_s, lengths_s.cumsum()])
    asked_s = np.array([[time.timestamp() for time in each] for each in periods])
    at_ends_s = np.interp(asked_s + shift.total_seconds(), edges_s.ravel(), so_far_s.ravel())
    shared_s: Doubles = np.round(np.diff(at_ends_s)[:, 0], 6)
    return shared_s


def _better_zone(campaign: Campaign, periods: Sequence[Range], pulses: Sequence[Range]) -> str:
    """Advice, if the runs would meet the gas far better in another time zone."""
    if not pulses:
        return ""
    whole_s = sum((end - start).total_seconds() for start, end in periods)
    fits = [_shared_s(periods, pulses, shift).sum() / whole_s for shift in _ZONE_SHIFTS]
    best = int(np.argmax(fits))
    if fits[best] < _GOOD_FIT or fits[best] - fits[0] < _CLEARLY_BETTER:
        return ""
    hours = _ZONE_SHIFTS[best] / timedelta(hours=1)
    return (
        f"The runs would meet the gas far better {abs(hours):g} h "
        f"{'later' if hours > 0 else 'earlier'}, so their time zone or the instrument's seems not "
        f"to be {campaign.timezone}; set timezone, or give the runs' times their offset from UTC."
    )
