"""What a total leaves out or rests on, in words."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta

import numpy as np

from fabtir.api.emissions import Boundary, Total
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally
from fabtir_gateway.accounting.sums import GasSeries
from fabtir_gateway.gases import IN_AIR
from fabtir_gateway.storage.marks import Mark

_MAX_NAMED = 8
MARKED = {
    Mark.MODELLED: "Some concentrations rest on modelled references, not measured ones.",
    Mark.SIMULATED: "Some readings come from a simulated instrument.",
    Mark.REPLAYED: "Some readings were replayed from files.",
    Mark.VENDOR: "Some concentrations are a vendor's own, which fabtir did not compute.",
    Mark.NO_UNCERTAINTY: "Some readings state no uncertainty, so the total's is too small.",
    Mark.BASIS_MISMATCH: "Some flows and concentrations differ in wet or dry basis, and no water content was known.",
}


def notes_for(
    ledger: Ledger,
    chosen: Sequence[GasSeries],
    unread: Sequence[str],
    overall: Tally,
    counted_at: Boundary,
) -> Iterator[str]:
    """The query's filters let through the streams `chosen`, and the points `unread` that have none."""
    gateway, rules = ledger.gateway, ledger.rules
    in_range = [
        stream for stream in chosen if stream.first < rules.end and stream.last > rules.start
    ]
    sums = overall.sums[0]
    pairs = list(zip(overall.streams, sums, overall.silent_s[0], strict=True))
    counted = [stream for stream, own, _ in pairs if own["measured_s"] + own["gap_s"] > 0]
    late = rules.start + timedelta(seconds=gateway.site.accounting.silent_after_s)

    if counted_at == "tool":
        yield "This is gas as it leaves each tool, before any abatement; it is not what the fab emits."
    if counted_at == "point":
        yield "Gas may pass several points, so rows need not add up to the total, which counts it at the last of them."
    if counted_at == "fab":
        points = (gateway.points[stream.point] for stream in counted)
        unabated = (point.id for point in points if point.abatement and point.kind != "outlet")
        yield from _naming(
            "No credit is taken for abatement, since nothing after it measures the gas, at",
            unabated,
        )
    yield from _naming(
        "Left out for want of a molar mass (set accounting.molar_mass_g_per_mol)",
        (stream.gas for stream in in_range if not gateway.gases.molar_mass_g_per_mol(stream.gas)),
    )
    yield from _naming(
        "Left out of the total, as the site file does not say where they are",
        (stream.point for stream in in_range if stream.point not in gateway.points),
    )
    yield from _naming(
        "Nothing could be counted or estimated, for want of a flow or of a valid reading, at",
        (stream.point for stream in counted if not stream.measured),
    )
    yield from _naming(
        "Readings begin after the start of the range, and nothing is estimated before them, at",
        (stream.point for stream in overall.streams if stream.first > late),
    )
    yield from _naming("There has never been a reading of these gases at", unread)
    yield from _naming(
        "Readings have stopped, and nothing is estimated after the last, at",
        (stream.point for stream, _, silent_s in pairs if silent_s),
    )
    if rules.gaps == "none" and sums["gap_s"].any():
        yield "Gaps between readings are counted as zero."
    marks = int(np.bitwise_or.reduce(sums["marks"]))
    yield from (note for mark, note in MARKED.items() if marks & mark)


def notes_on_gases(
    ledger: Ledger, asked: set[str], chosen: Sequence[GasSeries], overall: Tally, total: Total
) -> Iterator[str]:
    gases, sums = ledger.gateway.gases, overall.sums[0]
    pairs = list(zip(overall.streams, sums, strict=True))
    if chosen:
        yield from _naming(
            "Asked for, but never measured here", asked.difference(stream.gas for stream in chosen)
        )
    yield from _naming(
        "These gases were saturated for part of the time, so their true mass may be much greater",
        (stream.gas for stream, own in pairs if own["marks"] & Mark.SATURATED),
    )
    yield from _naming(
        "Suspect readings are counted as measured. They make up this share of the time measured",
        (f"{gas} {_percent(share)}" for gas, share in _suspect_shares(overall).items() if share),
    )
    measured = {stream.gas for stream, own in pairs if own["measured_s"] + own["filled_s"]}
    if airborne := [
        gas for gas in IN_AIR if gas in measured and gases.gwp(gas, ledger.rules.gwp_set)
    ]:
        co2e_kg, fluorinated_kg = total.co2e_kg or 0, total.fluorinated_co2e_kg or 0
        share = (
            f", {_percent(fluorinated_kg / co2e_kg)} of it" if 0 < fluorinated_kg < co2e_kg else ""
        )
        yield (
            f"The CO2e includes {', '.join(airborne)}, with whatever came in with the air. "
            f"Fluorinated gases alone give {fluorinated_kg / 1000:.4g} t{share}."
        )


def _suspect_shares(tally: Tally) -> dict[str, float]:
    if not tally.streams:
        return {}
    gases = Grouping([stream.gas for stream in tally.streams])
    suspect_s, measured_s = (
        gases.reduce(tally.sums[name])[0] for name in ("suspect_s", "measured_s")
    )
    return dict(zip(map(str, gases.labels), suspect_s / np.maximum(measured_s, 1e-9), strict=True))


def _percent(share: float) -> str:
    return "under 0.1 %" if share < 0.001 else f"{100 * share:.3g} %"


def _naming(statement: str, names: Iterable[str]) -> Iterator[str]:
    if distinct := sorted(set(names)):
        more = f" and {len(distinct) - _MAX_NAMED} more" if len(distinct) > _MAX_NAMED else ""
        yield f"{statement}: {', '.join(distinct[:_MAX_NAMED])}{more}."
