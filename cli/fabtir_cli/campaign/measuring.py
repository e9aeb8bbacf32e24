"""Reads and analyses all that was measured at one place, and gives its readings their flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fabtir.analysis import Analyzer
from fabtir.api.runs import StoredRun
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.methods import Method, load_method
from fabtir_cli.campaign import flows
from fabtir_cli.campaign.answer import CheckResult
from fabtir_cli.campaign.checks import judge_checks
from fabtir_cli.campaign.intake import Intake
from fabtir_cli.campaign.inventory import SAMPLE, Inventory
from fabtir_cli.campaign.plan import Campaign
from fabtir_cli.campaign.readings import Collector, Readings, analysed
from fabtir_cli.campaign.tracer import TracerFlow, flow_by_tracer
from fabtir_cli.output.terminal import progress
from fabtir_gateway.storage.marks import Mark


@dataclass
class Measured:
    """One place's readings, and all that goes with them. `method` is None for a results table."""

    readings: Readings
    inventory: Inventory
    method: Method | None
    checks: list[CheckResult]
    flow: Flow  # the mean
    flow_source: str
    tracer: TracerFlow | None
    notes: list[str]


def measure(campaign: Campaign, runs: Sequence[StoredRun]) -> dict[str, Measured]:
    """Each place, in the order in which the gas passes them."""
    # Places with one method share its tables, which are slow to build.
    analyzers: dict[Path | None, Analyzer | None] = {None: None}
    measured = {}
    for place, source in campaign.sources.items():
        path = source.method or campaign.method
        if path and path not in analyzers:
            analyzers[path] = Analyzer(load_method(campaign.resolve(path)))
        measured[place] = _measure(campaign, place, analyzers[path], runs)
    return measured


def _measure(
    campaign: Campaign, place: str, analyzer: Analyzer | None, runs: Sequence[StoredRun]
) -> Measured:
    """Raises `InputError` if the place has no reading, or no flow."""
    source = campaign.sources[place]
    intake = Intake(campaign, place)
    if analyzer is None and not intake.is_table:
        raise InputError(f"{intake.inventory.folder}: holds spectra, so a `method` is needed")
    readings = Readings(place)
    steps = flows.read_steps(campaign, source.flow_table) if source.flow_table else []
    stated = steps[0].flow if steps else source.flow
    collector = Collector(readings, campaign.accounting, stated.basis if stated else None)
    count = len(intake.inventory.named(SAMPLE))
    results = analysed(intake.messages(), analyzer, readings)
    for result in progress(results, count if count > 1 else None, f"Analysing the {place}"):
        collector.add(result)
    collector.finish(intake.inventory)
    notes = [*intake.notes, *intake.inventory.notes(), *readings.notes()]
    if not readings.by_gas:
        raise InputError("\n".join([f"{intake.inventory.folder}: gave no reading.", *notes]))

    tracer = None
    if source.tracer:
        tracer = flow_by_tracer(campaign, source.tracer, readings, runs)
        flow = tracer.flow
        flow_source = f"from {source.tracer.sccm:g} sccm of {tracer.gas}, at {tracer.ppm:.5g} ppm"
        flows.apply_figure(readings, flow)
    elif source.flow:
        flow = source.flow.to_flow()
        flow_source = f"{flow.basis}, as stated"
        flows.apply_figure(readings, flow)
    else:
        flow, on_the_table = flows.apply_steps(campaign, readings, steps)
        flow_source = f"{flow.basis}, the mean of its table"
        notes += on_the_table

    checks = list(judge_checks(campaign, place, intake, analyzer))
    if any(check.verdict == "fail" for check in checks):
        for series in readings.by_gas.values():
            series["marks"] = series["marks"].astype(np.int64) | Mark.SUSPECT.value
    method = analyzer.method if analyzer and not intake.is_table else None
    return Measured(readings, intake.inventory, method, checks, flow, flow_source, tracer, notes)
