"""What a total leaves out or rests on, in words."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

import numpy as np

from fabtir.api.emissions import Boundary, Total
from fabtir.text.wording import duration
from fabtir_gateway.accounting import bearing
from fabtir_gateway.accounting.balance import Disagreement
from fabtir_gateway.accounting.doubtful_idle import Doubt
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import TINY_S, Doubles, GasSeries
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.gases import IN_AIR, gas_name
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.terms import ROUNDING_S

_MAX_NAMED = 8  # a note counts the rest, so that it stays one sentence at a large site
_MUCH = 0.25  # of a series' mass; several times the uncertainty of a measured total
_UNACCOUNTED = "TIME UNACCOUNTED FOR."
_THIN = "LITTLE EVIDENCE."
_MISMATCH = "POINTS DISAGREE."
NOT_IDLE = "IDLE TIME IN DOUBT."
LOUD = (_UNACCOUNTED, _THIN, _MISMATCH, NOT_IDLE)  # how the notes begin that go before all else
MARKED = {
    Mark.MODELLED: "Some concentrations rest on modelled references, not measured ones.",
    Mark.SIMULATED: "Some readings come from a simulated instrument.",
    Mark.REPLAYED: "Some readings were replayed from files.",
    Mark.VENDOR: "Some concentrations are a vendor's own, which fabtir did not compute.",
    Mark.NO_UNCERTAINTY: "Some readings state no uncertainty, so the total's is too small.",
    Mark.NO_LIMIT: (
        "Some of a vendor's non-detects state no limit, so they count as zero under every rule; "
        "give their column a detection_limit_ppm."
    ),
    Mark.BASIS_MISMATCH: (
        "Some flows and concentrations differ in wet or dry basis, and no water content was known."
    ),
}


def cautions(ledger: Ledger, tally: Tally, mismatches: Sequence[Disagreement]) -> Iterator[str]:
    """The notes that come first: on time that is in no figure, and on figures that are in doubt."""
    unaccounted_s = _most_by_point(tally, tally.sums["unaccounted_s"].sum(axis=0))
    yield from naming(
        f"{_UNACCOUNTED} A gap of more than {ledger.rules.max_gap_days:g} days is not "
        "estimated unless max_gap_days is raised, so whatever was emitted then is missing, at",
        (f"{point} ({duration(time_s)})" for point, time_s in unaccounted_s.items()),
    )
    detected_mol = (tally.sums["detected_mol"] + tally.sums["filled_detected_mol"]).sum(axis=0)
    extrapolated_mol = tally.sums["extrapolated_mol"].sum(axis=0)
    is_thin = (detected_mol > 0) & (extrapolated_mol > _MUCH * detected_mol)
    estimated_s = _most_by_point(tally, is_thin * tally.sums["filled_s"].sum(axis=0))
    measured_s = _most_by_point(tally, is_thin * tally.sums["measured_s"].sum(axis=0))
    yield from naming(
        f"{_THIN} Much of the mass is estimated for days with no readings, from far fewer "
        "that have some, and the ± does not allow for that. Look for a stray reading or an idle "
        "time, at",
        (
            f"{point} ({duration(time_s)} estimated, {duration(measured_s.get(point, 0))} measured)"
            for point, time_s in estimated_s.items()
        ),
    )
    yield from naming(
        f"{_MISMATCH} A stack reads less than the points upstream of it, beyond their uncertainty, "
        "so the total may be too low. Check the flows, the sample lines and the ducting, for",
        (_sides(ledger, each) for each in mismatches if each.stack_kg < each.upstream_kg),
    )
    yield from naming(
        f"{_MISMATCH} A stack reads more than the points upstream of it, beyond their uncertainty. "
        "It may have sources that the site file does not list; if not, check the flows, for",
        (_sides(ledger, each) for each in mismatches if each.stack_kg > each.upstream_kg),
    )
    upstream_s = _most_by_point(tally, tally.sums["upstream_s"].sum(axis=0))
    yield from naming(
        "Time without readings is estimated from the points upstream that kept measuring, at",
        (f"{point} ({duration(time_s)})" for point, time_s in upstream_s.items()),
    )


def on_idle_time(doubts: Sequence[Doubt]) -> Iterator[str]:
    """The note on idle time in which the points upstream measured gas."""
    yield from naming(
        f"{NOT_IDLE} It counts as zero, though the points upstream measured gas in it, so the "
        "total may be too low. If only the analyser was off, undo the correction, for",
        (
            f"{series.gas} at {series.point} ({upstream_kg:.3g} kg upstream)"
            for series, upstream_kg in doubts
        ),
    )


def notes_for(
    ledger: Ledger,
    chosen: Sequence[GasSeries],
    unread: Sequence[str],
    overall: Tally,
    counted_at: Boundary,
) -> Iterator[str]:
    """Notes on where a total was counted, what it leaves out, and its marks.

    The query's filters let through the series `chosen`, and the points `unread` that have none.
    `overall` is the total's tally, of one period.
    """
    sums = overall.sums[0]
    counted = _series_where(overall, sums["measured_s"] + sums["gap_s"] > 0)
    yield from _on_the_boundary(overall, counted_at)
    yield from _on_what_is_left_out(ledger, chosen)
    yield from naming(
        "Nothing could be counted or estimated, for want of a flow or of a valid reading, at",
        (series.point for series in counted if not series.measured),
    )
    late = ledger.rules.start + timedelta(seconds=ledger.accounting.silent_after_s)
    not_from_upstream = _series_where(overall, sums["upstream_s"] == 0)
    from_upstream = _series_where(overall, sums["upstream_s"])
    yield from naming(
        "Readings begin after the start of the range, and nothing is estimated before them, at",
        (series.point for series in not_from_upstream if series.first > late),
    )
    yield from naming(
        "Readings begin after the start of the range, and only what was measured upstream is "
        "estimated before them, at",
        (series.point for series in from_upstream if series.first > late),
    )
    yield from naming("There has never been a reading of these gases at", unread)
    silent = set(_series_where(overall, overall.silent_s[0]))
    yield from naming(
        "Readings have stopped, and nothing is estimated after the last, at",
        (series.point for series in silent.intersection(not_from_upstream)),
    )
    yield from naming(
        "Readings have stopped, and only what is measured upstream is estimated since, at",
        (series.point for series in silent.intersection(from_upstream)),
    )
    if ledger.rules.gaps == "none" and sums["gap_s"].any():
        yield "Gaps between readings are counted as zero."
    yield from _on_corrections(ledger, overall)
    marks = int(np.bitwise_or.reduce(sums["marks"]))
    yield from (note for mark, note in MARKED.items() if marks & mark)


def notes_on_gases(
    ledger: Ledger, asked: set[str], chosen: Sequence[GasSeries], overall: Tally, total: Total
) -> Iterator[str]:
    """Notes on the gases that are missing, renamed, saturated or suspect, or came with the air."""
    if chosen:
        missing = asked.difference(gas_name(series.gas) for series in chosen)
        yield from naming("Asked for, but never measured here", missing)
    yield from naming(
        "Earlier readings keep their spelling, so rows under these names are one gas, to be added",
        _names_of_one_gas(overall),
    )
    saturated = _series_where(overall, overall.sums[0]["marks"] & Mark.SATURATED.value)
    yield from naming(
        "These gases were saturated for part of the time, so their true mass may be much greater",
        (series.gas for series in saturated),
    )
    yield from naming(
        "Suspect readings are counted as measured. They make up this share of the time measured",
        (f"{gas} {_percent(share)}" for gas, share in _suspect_shares(overall).items() if share),
    )
    yield from _on_the_air(ledger, overall, total)


def _on_corrections(ledger: Ledger, overall: Tally) -> Iterator[str]:
    behind = bearing.series_behind(ledger, overall)
    points = {series.point for series in behind}
    yield from naming(
        "Corrections are in force in this range, as `fabtir correct list` shows",
        (f"{each.kind} at {each.point}" for each in ledger.corrections if each.point in points),
    )
    yield from naming(
        "A correction is of one point, and another at the same place counts in its time, as after "
        "new ids. Correct that one too if it has the same mistake",
        (
            f"{point} lacks correction {each.id} ({each.kind} at {each.point})"
            for each, point in bearing.missed(ledger, behind)
        ),
    )
    sums = overall.sums[0]
    is_detected = sums["detected_s"] > 0
    yield from naming(
        "Readings in a time that is marked as idle still count as measured, at",
        (each.point for each in _series_where(overall, is_detected * sums["measured_idle_s"])),
    )
    both = (Mark.SCALED | Mark.REPROCESSED).value
    yield from naming(
        "A scale correction applies to reprocessed readings too. Undo it if their new method has "
        "mended the same mistake, at",
        (series.point for series in _series_where(overall, sums["marks"] & both == both)),
    )


def _on_the_boundary(overall: Tally, counted_at: Boundary) -> Iterator[str]:
    if counted_at == "tool":
        yield (
            "This is gas as it leaves each tool, before any abatement; "
            "it is not what the fab emits."
        )
    elif counted_at == "point":
        yield (
            "Gas may pass several points, so rows need not add up to the total, "
            "which counts it at the last of them."
        )
    else:
        sums = overall.sums[0]
        is_unabated = [part.claim.unabated for part in overall.parts]
        unabated = _series_where(overall, (sums["measured_s"] + sums["gap_s"]) * is_unabated)
        yield from naming(
            "No credit is taken for abatement, since nothing after it measures the gas, at",
            (series.point for series in unabated),
        )


def _on_what_is_left_out(ledger: Ledger, chosen: Sequence[GasSeries]) -> Iterator[str]:
    points = {series.point for series in chosen}
    yield from naming(
        "Some readings are left out since others stand for their time, as after a clock was set "
        "back, so the total may be too low. Their number, by point",
        (f"{point} ({count:,})" for point, count in ledger.overlapping.items() if point in points),
    )


def _on_the_air(ledger: Ledger, overall: Tally, total: Total) -> Iterator[str]:
    sums = overall.sums[0]
    with_mass = _series_where(overall, sums["measured_s"] + sums["filled_s"])
    gases = {series.gas for series in with_mass}
    gwp_set = ledger.rules.gwp_set
    airborne = [gas for gas in IN_AIR if gas in gases and ledger.gases.gwp(gas, gwp_set)]
    if not airborne:
        return
    co2e_kg = total.co2e_kg or 0
    fluorinated_kg = total.fluorinated_co2e_kg or 0
    share = ""
    if 0 < fluorinated_kg < co2e_kg:
        share = f", {_percent(fluorinated_kg / co2e_kg)} of it"
    yield (
        f"The CO2e includes {', '.join(airborne)}, with whatever came in with the air. "
        f"Fluorinated gases alone give {fluorinated_kg / 1000:.4g} t{share}."
    )


def _series_where(tally: Tally, values: Iterable[object]) -> list[GasSeries]:
    """The tally's series whose value is true, or not zero."""
    return [series for series, value in zip(tally.all_series, values, strict=True) if value]


def _sides(ledger: Ledger, mismatch: Disagreement) -> str:
    month = mismatch.period[0].astimezone(ledger.gateway.calendar.zone)
    return (
        f"{mismatch.series.gas} at {mismatch.series.point} in {month:%Y-%m} "
        f"({mismatch.stack_kg:.3g} kg against {mismatch.upstream_kg:.3g} kg)"
    )


def _most_by_point(tally: Tally, seconds: Doubles) -> dict[str, float]:
    """The longest of each point's times, which are given by series, if it has any."""
    most: dict[str, float] = {}
    for column in np.flatnonzero(seconds > ROUNDING_S).tolist():
        point = tally.all_series[column].point
        most[point] = max(most.get(point, 0), seconds[column])
    return most


def _names_of_one_gas(tally: Tally) -> list[str]:
    """The names of each gas that is counted under more than one, such as `IPA + isopropanol`."""
    sums = tally.sums[0]
    names_by_gas: dict[str, set[str]] = {}
    for series in _series_where(tally, sums["measured_s"] + sums["filled_s"]):
        names_by_gas.setdefault(gas_name(series.gas), set()).add(series.gas)
    return [" + ".join(sorted(names)) for names in names_by_gas.values() if len(names) > 1]


def _suspect_shares(tally: Tally) -> dict[str, float]:
    """Each gas's suspect time, as a share of its measured time."""
    if not tally.all_series:
        return {}
    by_gas = Grouping([series.gas for series in tally.all_series])
    suspect_s = by_gas.reduce(tally.sums["suspect_s"])[0]
    measured_s = by_gas.reduce(tally.sums["measured_s"])[0]
    shares = suspect_s / np.maximum(measured_s, TINY_S)
    return dict(zip(map(str, by_gas.labels), shares, strict=True))


def _percent(share: float) -> str:
    return "under 0.1 %" if share < 0.001 else f"{100 * share:.3g} %"


def naming(statement: str, names: Iterable[str]) -> Iterator[str]:
    """The statement followed by the names, or nothing if there are none."""
    distinct = sorted(set(names))
    if not distinct:
        return
    listed = ", ".join(distinct[:_MAX_NAMED])
    if len(distinct) > _MAX_NAMED:
        listed += f" and {len(distinct) - _MAX_NAMED} more"
    yield f"{statement}: {listed}."
