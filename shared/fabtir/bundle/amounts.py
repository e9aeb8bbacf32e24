"""Adds up a bundle's readings, and checks the masses that the site stated against the sums."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime

from fabtir.adjustments import Adjustment, FullCorrection, resolve, within
from fabtir.api.readings import Reading
from fabtir.bundle.format import (
    BundleEntry,
    Mass,
    is_current_sample,
)
from fabtir.flow import WATER, flow_of_gas, true_flow_of_gas
from fabtir.gases import find_gas

# The site adds the same terms in another order, so a mass may differ by rounding: by this share of
# the sum of the terms' sizes.
_MASS_TOLERANCE = 1e-9
_NEGLIGIBLE_KG = 1e-18  # a share of zero would allow nothing


class Amounts:
    """Adds up the moles of each gas at each point: concentration × flow × time.

    Only the time inside the bundle's period counts, and no instant counts twice at a point. Where
    readings overlap, it belongs to the one that began first, or of those, that ended first. An
    invalid concentration adds nothing, but its reading still takes its time. Corrections of flow
    and scale apply from their first instant to their last, even within a reading.
    """

    def __init__(
        self, start: datetime, end: datetime, corrections: Sequence[FullCorrection]
    ) -> None:
        self._start = start
        self._end = end
        self._adjustments = {
            point: resolve([each for each in corrections if each.correction.point == point])
            for point in {each.correction.point for each in corrections}
        }
        # By point: the readings that share its latest start, which cannot be put in order of their
        # ends until all have come.
        self._waiting: dict[str, list[BundleEntry]] = defaultdict(list)
        self._counted_until: dict[str, datetime] = {}
        # By point and gas: the sum, and the sum without signs, which sets the scale of rounding.
        self._net_mol: dict[tuple[str, str], float] = defaultdict(float)
        self._gross_mol: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, entry: BundleEntry) -> None:
        """Take the next reading. They must come in order of their starts."""
        reading = entry.reading
        if not reading.point or not is_current_sample(reading):
            return
        waiting = self._waiting[reading.point]
        if waiting and waiting[0].reading.start != reading.start:
            self._count_waiting(reading.point)
        self._waiting[reading.point].append(entry)

    def finish(self) -> None:
        """Count the last readings. The sums are whole only after this."""
        for point in list(self._waiting):
            self._count_waiting(point)

    def _count_waiting(self, point: str) -> None:
        for entry in sorted(self._waiting.pop(point), key=lambda entry: entry.reading.end):
            self._count(point, entry)

    def _count(self, point: str, entry: BundleEntry) -> None:
        reading = entry.reading
        counted_until = self._counted_until.get(point, self._start)
        start = max(reading.start, counted_until)
        end = min(reading.end, self._end)
        self._counted_until[point] = max(counted_until, reading.end)
        if end <= start:
            return
        uncorrected = end - start
        for adjustment in within(self._adjustments.get(point, ()), start, end):
            length = adjustment.end - adjustment.start
            self._add_time(point, entry, length.total_seconds(), adjustment)
            uncorrected -= length
        self._add_time(point, entry, uncorrected.total_seconds(), None)

    def _add_time(
        self, point: str, entry: BundleEntry, seconds: float, adjustment: Adjustment | None
    ) -> None:
        reading = entry.reading
        for gas, value in reading.gases.items():
            flow_mol_per_s = flow_of_gas(gas, entry.flow_mol_per_s, entry.water_flow_mol_per_s)
            if adjustment and adjustment.flow:
                water = _water_fraction(reading, usual=adjustment.water_fraction)
                flow_mol_per_s = true_flow_of_gas(gas, reading.basis, adjustment.flow, water)
            if flow_mol_per_s and value.validity != "invalid":
                factor = adjustment.factor_of(gas) if adjustment else 1.0
                mol = 1e-6 * factor * value.ppm * flow_mol_per_s * seconds
                self._net_mol[point, gas] += mol
                self._gross_mol[point, gas] += abs(mol)

    def points_and_gases(self) -> list[tuple[str, str]]:
        """Each point and gas to which some reading added an amount."""
        return sorted(key for key, mol in self._gross_mol.items() if mol)

    def net_kg(self, mass: Mass) -> float:
        """What the readings give for the point and gas of a stated mass."""
        return mass.molar_mass_g_per_mol / 1000 * self._net_mol[mass.point, mass.gas]

    def gross_kg(self, mass: Mass) -> float:
        """The same, with negative readings counted as positive."""
        return mass.molar_mass_g_per_mol / 1000 * self._gross_mol[mass.point, mass.gas]


def _water_fraction(reading: Reading, usual: float | None) -> float | None:
    water = reading.gases.get(WATER)
    if water is None or water.validity == "invalid":
        return usual
    return 1e-6 * max(water.raw_ppm, 0)


def check_masses(masses: list[Mass], amounts: Amounts) -> Iterator[str]:
    """Find masses that were left out, and those that the readings do not add up to."""
    stated = {(mass.point, mass.gas) for mass in masses}
    for point, gas in amounts.points_and_gases():
        # A gas that fabtir does not know may have no molar mass, and so no mass to state.
        if (point, gas) not in stated and find_gas(gas):
            yield f"{gas} at {point} has readings, but no stated mass"

    for mass in masses:
        net_kg = amounts.net_kg(mass)
        allowed_kg = _MASS_TOLERANCE * amounts.gross_kg(mass) + _NEGLIGIBLE_KG
        agrees = abs(net_kg - mass.measured_kg) <= allowed_kg  # never, if one is not a number
        if not agrees:
            yield (
                f"{mass.gas} at {mass.point}: "
                f"the readings give {net_kg:.9g} kg, not {mass.measured_kg:.9g}"
            )
