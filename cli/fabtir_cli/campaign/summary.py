"""A campaign's main figures, for a terminal."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

from fabtir_cli.campaign.answer import CampaignResult
from fabtir_cli.output.readings import with_uncertainty
from fabtir_cli.output.terminal import print_line, print_table

_MAX_RUNS = 20  # the report has them all


def print_summary(result: CampaignResult) -> None:
    """The totals, and whichever of the runs, the factors, the DRE and the checks there are."""
    zone = ZoneInfo(result.timezone)
    start, end = (f"{time.astimezone(zone):%F %T}" for time in (result.start, result.end))
    print_line(f"{result.name}: {start} to {end} ({zone.key}). ± is one standard deviation.")
    totals = [
        (row.gas, _about(row.mass_kg, row.sigma_kg), _about(row.co2e_kg, row.sigma_co2e_kg))
        for row in result.totals
    ]
    totals.append(("all", None, _about(result.total.co2e_kg, result.total.sigma_co2e_kg)))
    _block(("gas", "mass kg", "CO2e kg"), totals)
    _block(
        (
            "run found" if result.runs_found else "run",
            "recipe",
            "start",
            "s",
            "CO2e kg",
            "F out/in",
        ),
        [
            (
                run.run,
                run.recipe,
                f"{run.start.astimezone(zone):%F %T}",
                round((run.end - run.start).total_seconds()),
                _about(run.co2e_kg, run.sigma_co2e_kg),
                _about(run.fluorine_balance, run.sigma_fluorine_balance),
            )
            for run in result.runs[:_MAX_RUNS]
        ],
    )
    if len(result.runs) > _MAX_RUNS:
        print(f"and {len(result.runs) - _MAX_RUNS} more")
    _block(
        ("recipe", "gas fed", "utilization"),
        [
            (recipe.recipe, gas.gas, _about(gas.utilization, gas.sigma_utilization))
            for recipe in result.recipes
            for gas in recipe.gases
            if gas.feed_kg
        ],
    )
    removals = result.abatement.gases if result.abatement else []
    _block(
        ("gas", "DRE", "dilution"),
        [
            (each.gas, _about(each.dre, each.sigma_dre), each.dilution)
            for each in removals
            if each.dre is not None
        ],
    )
    checks = [(check.name, check.verdict, check.summary) for check in result.checks]
    _block(("check", "verdict", "found"), checks)
    print()


def _block(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        print()
        print_table(header, rows)


def _about(value: float | None, sigma: float | None) -> str | None:
    return None if value is None else with_uncertainty(value, sigma or 0)
