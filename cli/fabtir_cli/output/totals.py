"""How the commands that sum over a range print their answers."""

from collections.abc import Iterable
from datetime import datetime, tzinfo

from fabtir.api import EmissionRow, Emissions, Total
from fabtir.api.tables import keys_of
from fabtir_cli.output.terminal import print_line, print_table

_OF_ONE_GAS = ("t CO2e", "± t", "measured kg", "estimated kg", "total kg", "± kg")
# The kilograms of different gases add up to little but water, so these are all CO2e.
_OF_ALL_GASES = ("fluorinated t CO2e", "± t", "all gases t CO2e", "± t", "of it estimated t")


def local(time: datetime | None, zone: tzinfo) -> str | None:
    """A time as a clock in the zone shows it."""
    return None if time is None else f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S}"


def rounded(value: float | None, digits: int = 4) -> float | None:
    """A value to so many significant digits."""
    return None if value is None else float(f"{value:.{digits}g}")


def interval(sigma: float | None, scale: float = 1) -> float | None:
    """What follows a ±: two standard deviations, to two digits. `scale` changes the unit."""
    return None if sigma is None else rounded(2 * sigma * scale, 2)


def print_notes(notes: Iterable[str], recomputing: bool) -> None:
    """Print what a reader must know before quoting the figures above."""
    print()
    for note in notes:
        print_line(note)
    if recomputing:
        print("A change of validity or calibration is still being applied; ask again.")


def rules_line(rules: Emissions) -> str:
    """The rules that an answer was worked out by."""
    return (
        f"GWPs {rules.gwp_set}; gaps {rules.gaps}; non-detects {rules.non_detects}; "
        "± is two standard deviations"
    )


def headline(total: Total) -> str:
    """A total in words: the fluorinated gases, and then all gases if that is another figure."""
    if total.co2e_kg is None:
        return "No gas here has a GWP"
    fluorinated = _plus_minus(total.fluorinated_co2e_kg or 0, total.sigma_fluorinated_co2e_kg)
    words = f"{fluorinated} CO2e from fluorinated gases"
    all_gases = _plus_minus(total.co2e_kg, total.sigma_co2e_kg)
    if all_gases != fluorinated:
        words += f" ({all_gases} from all gases)"
    return words


def print_totals(emissions: Emissions) -> None:
    """Print an answer's rows and their total. Within a group, the fluorinated gases lead."""
    zone = emissions.zone
    keys = keys_of(emissions)
    by_gas = "gas" in keys
    total = emissions.total

    rows = []
    for row in sorted(emissions.rows, key=_fluorinated_first):
        labels = [local(row.start, zone) if key == "start" else getattr(row, key) for key in keys]
        figures = _of_one_gas(row) if by_gas else _of_all_gases(row)
        rows.append([*labels, *figures, *_quality(row)])
    blanks = [""] * (len(keys) - 1)
    if by_gas:
        no_masses = [""] * (len(_OF_ONE_GAS) - 2)
        fluorinated = _in_tonnes(total.fluorinated_co2e_kg, total.sigma_fluorinated_co2e_kg)
        all_gases = _in_tonnes(total.co2e_kg, total.sigma_co2e_kg)
        if fluorinated != all_gases:
            rows.append(["fluorinated", *blanks, *fluorinated, *no_masses, "", ""])
        rows.append(["total", *blanks, *all_gases, *no_masses, *_quality(total)])
    elif keys:  # with none, the only row is the total
        rows.append(["total", *blanks, *_of_all_gases(total), *_quality(total)])
    print_table([*keys, *(_OF_ONE_GAS if by_gas else _OF_ALL_GASES), "coverage %", "marks"], rows)


def _fluorinated_first(row: EmissionRow) -> tuple[object, ...]:
    group = (row.start or 0, row.stack or "", row.tool or "", row.point or "")
    return *group, not row.fluorinated_co2e_kg, -(row.co2e_kg or 0)


def _plus_minus(co2e_kg: float, sigma_kg: float | None) -> str:
    return f"{rounded(co2e_kg / 1000):g} ± {interval(sigma_kg or 0, 1e-3):g} t"


def _in_tonnes(co2e_kg: float | None, sigma_kg: float | None) -> list[object]:
    return ["no GWP" if co2e_kg is None else rounded(co2e_kg / 1000), interval(sigma_kg, 1e-3)]


def _of_one_gas(total: Total) -> list[object]:
    masses = map(rounded, (total.measured_kg, total.estimated_kg, total.mass_kg))
    return [*_in_tonnes(total.co2e_kg, total.sigma_co2e_kg), *masses, interval(total.sigma_kg)]


def _of_all_gases(total: Total) -> list[object]:
    estimated_kg = total.estimated_co2e_kg
    return [
        *_in_tonnes(total.fluorinated_co2e_kg, total.sigma_fluorinated_co2e_kg),
        *_in_tonnes(total.co2e_kg, total.sigma_co2e_kg),
        None if estimated_kg is None else rounded(estimated_kg / 1000),
    ]


def _quality(total: Total) -> list[object]:
    return [round(100 * total.coverage, 1), " ".join(total.marks)]
