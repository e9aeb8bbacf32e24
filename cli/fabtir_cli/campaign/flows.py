"""Gives readings their flow: one figure, or a table's mean over each reading."""

from collections.abc import Sequence

import numpy as np

from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.formats.flow_table import MAX_BYTES, FlowStep, read_flow_table
from fabtir.timing.rhythm import from_micros, micros
from fabtir_cli.campaign.plan import Campaign, FlowTable
from fabtir_cli.campaign.readings import Readings
from fabtir_gateway.accounting.sums import Doubles

_LEAST_COVERED = 0.5  # of a reading's time; with less it has no flow


def read_steps(campaign: Campaign, table: FlowTable) -> list[FlowStep]:
    """The rows of a flow table."""
    path = campaign.resolve(table.file)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        conditions = table.conditions()
        return read_flow_table(data, campaign.zone, conditions, table.hints)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def apply_figure(readings: Readings, flow: Flow) -> None:
    readings.flow_relative_uncertainty = flow.relative_uncertainty
    for series in readings.by_gas.values():
        series["mol_per_s"] = series["flow_share"] * flow.mol_per_s


def apply_steps(
    campaign: Campaign, readings: Readings, steps: Sequence[FlowStep]
) -> tuple[Flow, list[str]]:
    """Apply a table, and give its mean flow over the readings, with notes on what it misses."""
    starts_us, ends_us = readings.intervals_us().T
    first, last = from_micros(int(starts_us[0])), from_micros(int(ends_us[-1]))
    final = steps[-1]
    longest = max((step.end - step.start for step in steps if step.end), default=None)
    # The last row holds on. A log that ends long before the readings is of another time.
    is_open = final.end is None and longest is not None
    held_from = final.start + longest if is_open and longest else last
    closed = [step._replace(end=step.end or max(last, step.start)) for step in steps]
    mol_per_s = _means(closed, starts_us, ends_us)
    has_flow = ~np.isnan(mol_per_s)
    if not has_flow.any() or held_from < first:
        raise InputError(
            f"the flow table runs from {campaign.local(steps[0].start)} to "
            f"{campaign.local(final.end or final.start)}, and misses the readings, from "
            f"{campaign.local(first)} to {campaign.local(last)}; "
            f"check its dates, and the timezone ({campaign.timezone})"
        )
    notes = []
    if not has_flow.all():
        notes.append(f"The flow table gives no flow for {(~has_flow).sum():,} scans.")
    if held_from < last:
        since = campaign.local(final.start)
        notes.append(f"The flow table's last row, of {since}, is taken to hold until the end.")

    readings.flow_relative_uncertainty = final.flow.relative_uncertainty
    for series in readings.by_gas.values():
        own_mol_per_s = mol_per_s[np.searchsorted(starts_us, series["start_us"])]
        series["mol_per_s"] = series["flow_share"] * own_mol_per_s
    mean_mol_per_s = np.average(mol_per_s[has_flow], weights=(ends_us - starts_us)[has_flow])
    unit = final.flow.model_copy(update={"slm": 1.0})
    return unit.model_copy(update={"slm": float(mean_mol_per_s) / unit.mol_per_s}), notes


def _means(steps: Sequence[FlowStep], starts_us: Doubles, ends_us: Doubles) -> Doubles:
    """The mean molar flow in each interval; NaN where the table has too little of it."""
    edges_us = np.array([(micros(step.start), micros(step.end or step.start)) for step in steps])
    lengths_us = np.diff(edges_us)[:, 0].astype(float)

    def within(amounts: Doubles) -> Doubles:
        so_far = np.column_stack([amounts.cumsum() - amounts, amounts.cumsum()]).ravel()
        at_start, at_end = np.interp([starts_us, ends_us], edges_us.ravel(), so_far)
        inside: Doubles = at_end - at_start
        return inside

    covered_us = within(lengths_us)
    covered_us[covered_us < _LEAST_COVERED * (ends_us - starts_us)] = np.nan
    return within(lengths_us * [step.flow.mol_per_s for step in steps]) / covered_us
