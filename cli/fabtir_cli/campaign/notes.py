"""What a campaign's figures leave out or rest on, in words."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from fabtir.api.abatement import GasRemoval
from fabtir.api.emissions import EmissionRow
from fabtir_cli.campaign.answer import Place, RunResult
from fabtir_cli.campaign.inventory import some
from fabtir_cli.campaign.measuring import Measured
from fabtir_cli.campaign.plan import Campaign
from fabtir_cli.campaign.sums import Books
from fabtir_gateway.accounting.notes import MARKED
from fabtir_gateway.gases import IN_AIR, is_fluorinated

_CLEAR_SIGMAS = 5  # a mass that is this far from zero is surely there
_MOST_OUTSIDE_RUNS = 0.02  # of a gas's mass; more gets a note


def on_a_place(campaign: Campaign, books: Books, measured: Measured, place: Place) -> Iterator[str]:
    """On its files, its time, its tracer, its checks and its gases."""
    yield from measured.notes
    yield from _on_time(campaign, place)
    if tracer := measured.tracer:
        when = "throughout"
        if tracer.present:
            when = "from {} to {}".format(*map(campaign.local, tracer.present))
        yield f"{tracer.gas} is taken to be the tracer {when}, and is not counted as an emission."
    for check in measured.checks:
        if check.verdict == "fail":
            yield f"The check {check.name!r} failed, so every reading is suspect: {check.summary}."
        elif check.verdict != "pass":
            yield f"The check {check.name!r} is inconclusive: {check.summary}."
    left_out = [each for each in books.without_mass if each.point == measured.readings.place]
    if gases := [each.gas for each in left_out if not each.measured]:
        yield f"Left out for want of a valid reading with a flow: {some(gases)}."
    if gases := [each.gas for each in left_out if each.measured]:
        yield f"Left out for want of accounting.molar_mass_g_per_mol: {some(gases)}."
    if gases := [row.gas or "" for row in place.totals if "saturated" in row.marks]:
        yield f"The true mass may be much greater of what was saturated: {some(gases)}."


def on_the_whole(books: Books, places: Sequence[Place]) -> Iterator[str]:
    """On the marks, the GWPs and the air."""
    marks = {mark for place in places for mark in place.total.marks}
    yield from (note for mark, note in MARKED.items() if str(mark.name).lower() in marks)
    rows = [row for place in places for row in place.totals]
    yield from books.gases.gwp_notes((row.gas or "" for row in rows), books.rules.gwp_set)
    if airborne := [
        gas for gas in IN_AIR if any(row.gas == gas and _is_there(row) for row in rows)
    ]:
        yield f"The CO2e includes {', '.join(airborne)}, with whatever came in with the air."


def on_gas_outside_runs(totals: Sequence[EmissionRow], runs: Sequence[RunResult]) -> Iterator[str]:
    """If the runs miss part of what was emitted, their factors flatter the process."""
    shares = []
    for row in totals:
        if row.gas and is_fluorinated(row.gas) and _is_there(row):
            own = (each for run in runs for each in run.gases if each.gas == row.gas)
            share = 1 - sum(each.mass_kg or 0 for each in own) / row.mass_kg
            if share > _MOST_OUTSIDE_RUNS:
                shares.append(f"{row.gas} {100 * share:.0f} %")
    if shares:
        yield (
            f"Part of the gas came outside every run, and is in no run's figures: {some(shares)}. "
            "If it trails the runs, raise runs.tail_s; else check their times and the timezone."
        )


def on_removals(removals: Sequence[GasRemoval], outlet: Sequence[EmissionRow]) -> Iterator[str]:
    """A DRE is only an upper bound if the outlet's analyser could not put a figure on the gas."""
    judged = {each.gas for each in removals if each.dre is not None}
    bounded = [
        row.gas
        for row in outlet
        if row.gas and row.gas in judged and ("saturated" in row.marks or not row.mass_kg)
    ]
    if bounded:
        yield (
            "Saturated or never detected at the outlet, so the true DRE, and that in CO2e, may be "
            f"much lower: {some(bounded)}."
        )


def _on_time(campaign: Campaign, place: Place) -> Iterator[str]:
    pauses = [
        f"{campaign.local(end)} to {campaign.local(start)}"
        for (_, end), (start, _) in pairwise(place.stretches)
    ]
    if pauses:
        yield (
            "The readings pause for too long to estimate the gap, so nothing is counted from "
            f"{some(pauses)}."
        )
    worst = min(place.totals, key=lambda row: row.coverage)
    if worst.gap_s:
        filling = "They are estimated at the mean rate around them, which misses a run's shape"
        if campaign.accounting.gaps == "none":
            filling = "They count as zero"
        yield (
            f"Gaps with no valid reading or no flow last up to {worst.gap_s:,.0f} s in all, "
            f"{100 * (1 - worst.coverage):.2g} % of the time. {filling}."
        )


def _is_there(row: EmissionRow) -> bool:
    parts_kg = row.sigma_parts_kg
    floor_kg = parts_kg["noise"] + parts_kg["background"] + parts_kg["model"]
    return row.mass_kg > _CLEAR_SIGMAS * floor_kg
