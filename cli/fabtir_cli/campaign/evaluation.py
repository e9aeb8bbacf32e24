"""From a campaign's files to its result."""

from collections.abc import Iterator, Sequence

import numpy as np

from fabtir.api.abatement import UnitPerformance
from fabtir.api.emissions import EmissionRow, Total
from fabtir.api.runs import FactorsQuery, RunFactors, StoredRun
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.messages.base import storable
from fabtir_cli.campaign import notes, records, runs, tracer
from fabtir_cli.campaign.answer import CampaignResult, Place, RunResult
from fabtir_cli.campaign.measuring import Measured, measure
from fabtir_cli.campaign.plan import EXHAUST, OUTLET, Campaign
from fabtir_cli.campaign.sums import Books
from fabtir_gateway.accounting.abatement import co2e_dre, removal_of
from fabtir_gateway.accounting.figures import weigh
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.reports.totals import largest_first
from fabtir_gateway.runs.factors import ToolFactors, factor_notes
from fabtir_gateway.runs.totals import ToolRuns, summed

_MOST_UNSHARED = 0.05  # of a side's time; with more, a note says what the DRE covers


def evaluate(campaign: Campaign) -> CampaignResult:
    """Analyse every file, and work out every figure. Raises `InputError` for what prevents that."""
    listed = runs.listed_runs(campaign)
    measured = measure(campaign, listed)
    _take_out_tracers(list(measured.values()))
    books = Books(campaign, [each.readings for each in measured.values()])
    places = {name: _place(books, each) for name, each in measured.items()}
    said = []
    for name, place in places.items():
        prefix = "At the outlet: " if name == OUTLET else ""
        said += [prefix + note for note in notes.on_a_place(campaign, books, measured[name], place)]

    exhaust = measured[EXHAUST].readings
    running = books.running[EXHAUST]
    if listed:
        said += runs.compare_with_readings(campaign, listed, exhaust, running)
    all_runs = listed or runs.found_runs(exhaust, running)
    by_run: list[RunResult] = []
    by_recipe: list[RunResult] = []
    if all_runs:
        factors = _Factors(campaign, books, all_runs, records.scan_s(exhaust))
        by_run, by_recipe = factors.by_run, factors.by_recipe
        said += notes.on_gas_outside_runs(places[EXHAUST].totals, by_run)
        said += factors.notes() if listed else ()
    abatement = None
    if campaign.outlet:
        abatement = _abatement(books)
        said += _on_the_overlap(campaign, books)
        said += notes.on_removals(abatement.gases, places[OUTLET].totals)
    said += notes.on_the_whole(books, list(places.values()))

    return CampaignResult(
        **dict(places[EXHAUST]),
        **books.rules.model_dump(include={"gwp_set", "gaps", "non_detects"}),
        name=campaign.name,
        start=min(place.stretches[0][0] for place in places.values()),
        end=max(place.stretches[-1][1] for place in places.values()),
        timezone=campaign.timezone,
        runs_found=not listed,
        runs=by_run,
        recipes=by_recipe,
        outlet=places.get(OUTLET),
        abatement=abatement,
        checks=[check for each in measured.values() for check in each.checks],
        records={key: str(value) for key, value in campaign.records.items()},
        deviations=list(campaign.deviations),
        notes=[storable(note) for note in dict.fromkeys(said)],
    )


def _take_out_tracers(in_order_of_flow: Sequence[Measured]) -> None:
    """A tracer passes its own place and those after it."""
    for number, source in enumerate(in_order_of_flow):
        for passed in in_order_of_flow[number:] if source.tracer else ():
            assert source.tracer
            tracer.take_out(source.tracer, passed.readings)
            if not passed.readings.by_gas:
                raise InputError(f"nothing but the tracer {source.tracer.gas} is measured")


def _place(books: Books, measured: Measured) -> Place:
    name = measured.readings.place
    running = books.running[name]
    tally = books.tally([name], [(running[0][0], running[-1][1])])
    if not tally.all_series:
        cause = f"{measured.inventory.folder}: gave no valid reading with a flow and a molar mass."
        raise InputError("\n".join([cause, *measured.notes]))
    gases = [series.gas for series in tally.all_series]
    rows = [
        EmissionRow(
            **figures.fields,
            gas=gases[figures.group],
            gwp=books.gases.gwp(gases[figures.group], books.rules.gwp_set),
            gwp_source=books.gases.gwp_source(gases[figures.group], books.rules.gwp_set),
        )
        for figures in weigh(tally, Grouping(gases), books.gases, books.rules)
    ]
    total = _total(books, tally)
    assert total
    flow_slm = measured.flow.mol_per_s / Flow(slm=1).mol_per_s
    return Place(
        totals=sorted(rows, key=largest_first),
        total=total,
        stretches=running,
        flow_slm=flow_slm,
        sigma_flow_slm=flow_slm * measured.flow.relative_uncertainty,
        conditions=records.conditions(measured),
        files=records.files(measured),
        concentrations=records.concentrations(measured.readings),
    )


def _total(books: Books, tally: Tally) -> Total | None:
    """Of all the gases of a tally of one period; None if it has no time."""
    together = Grouping.all_in_one(len(tally.all_series))
    figures = next(weigh(tally, together, books.gases, books.rules), None)
    return Total(**figures.fields) if figures else None


class _Factors:
    """The masses and factors of each run and each recipe."""

    def __init__(
        self, campaign: Campaign, books: Books, all_runs: list[StoredRun], scan_s: float
    ) -> None:
        self._books = books
        self._scan_s = scan_s
        periods = runs.periods_of(all_runs, campaign.runs.tail_s, books.running[EXHAUST])
        self._runs = ToolRuns(all_runs[0].tool, all_runs, periods, books.tally([EXHAUST], periods))
        keys = campaign.runs.model_dump(include=set(FactorsQuery.model_fields) - {"tool"})
        self._query = FactorsQuery(start=periods[0][0], end=periods[-1][1], **keys)
        self.by_run = [self._with_co2e(row, [i]) for i, row in enumerate(self._rows("run"))]
        self.by_recipe = []
        for row in self._rows("recipe"):
            members = [i for i, run in enumerate(self.by_run) if run.recipe == row.recipe]
            used = [index for index in members if self.by_run[index].runs_used]
            self.by_recipe.append(self._with_co2e(row, used or members))

    def notes(self) -> list[str]:
        books = self._books
        said = factor_notes(books.gases, books.rules, self._query, [self._runs], self.by_run)
        # The first holds for the whole campaign, and those on GWPs are given for the whole.
        return [note for note in list(said)[1:] if "GWP" not in note]

    def _rows(self, group_by: str) -> Iterator[RunFactors]:
        query = self._query.model_copy(update={"group_by": group_by})
        books = self._books
        return ToolFactors(books.gases, books.rules, query, self._runs, self._scan_s).rows()

    def _with_co2e(self, row: RunFactors, members: Sequence[int]) -> RunResult:
        total = _total(self._books, summed(self._runs.tally, members))
        return RunResult(
            **dict(row),
            co2e_kg=total.co2e_kg if total else None,
            sigma_co2e_kg=total.sigma_co2e_kg if total else None,
        )


def _common_time(books: Books) -> list[Range]:
    pairs = (
        (max(inlet[0], outlet[0]), min(inlet[1], outlet[1]))
        for inlet in books.running[EXHAUST]
        for outlet in books.running[OUTLET]
    )
    return [(start, end) for start, end in pairs if start < end]


def _abatement(books: Books) -> UnitPerformance:
    """The DRE of each gas that both sides measure, over the time in which both ran."""
    removals = []
    if common := _common_time(books):
        tally = summed(books.tally([EXHAUST, OUTLET], common), range(len(common)))
        gases = [series.gas for series in tally.all_series]
        on_both_sides = [gas for gas in dict.fromkeys(gases) if gases.count(gas) > 1]
        removals = [removal_of(books.gases, tally, gas, [OUTLET]) for gas in on_both_sides]
    return UnitPerformance(
        abatement="abatement",
        inlet_points=[EXHAUST],
        outlet_points=[OUTLET],
        gases=removals,
        co2e_dre=co2e_dre(books.gases, books.rules.gwp_set, removals),
        uptime=None,
        up_s=0,
        down_s=0,
    )


def _on_the_overlap(campaign: Campaign, books: Books) -> Iterator[str]:
    common_s = _seconds(_common_time(books))
    spans = {
        place: f"{campaign.local(running[0][0])} to {campaign.local(running[-1][1])}"
        for place, running in books.running.items()
    }
    times = f"The exhaust was measured from {spans[EXHAUST]}, and the outlet from {spans[OUTLET]}"
    if not common_s:
        yield f"{times}. They do not overlap, so there is no DRE; check both clocks."
    elif common_s < (1 - _MOST_UNSHARED) * max(map(_seconds, books.running.values())):
        yield f"{times}. The DRE is only of the {common_s:,.0f} s in which they overlap."


def _seconds(ranges: Sequence[Range]) -> float:
    return float(np.sum([(end - start).total_seconds() for start, end in ranges]))
