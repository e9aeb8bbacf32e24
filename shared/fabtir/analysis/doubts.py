"""Reasons to doubt one gas's reading, and what they do to its uncertainty and its flags."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from fabtir.analysis.verdict import DETECTION_SIGMAS, in_order
from fabtir.spectroscopy.outcome import Analysis, Concentration

# It stands for as long as an instrument has air in its beam, and its readings are under their
# detection limit. So it marks the whole scan only if no other gas is measured.
PURGE_GAS = "purge_gas"


class Doubt(NamedTuple):
    """The reading of gas number `gas` may be off by about `ppm`.

    That always widens `model_sigma_ppm`. It raises `flag` only if it outweighs all the reading's
    other uncertainties, or if it is `certain`. So a flag lands on the gases that it can affect.
    """

    gas: int
    ppm: float = 0.0
    flag: str | None = None
    certain: bool = False
    hides: bool = False  # it is there with or without the gas, and so raises the detection limit


def with_doubts(analysis: Analysis, doubts: Iterable[Doubt]) -> Analysis:
    """`analysis`, with each doubt in its gas's uncertainty and flags."""
    by_gas: dict[int, list[Doubt]] = {}
    for doubt in doubts:
        by_gas.setdefault(doubt.gas, []).append(doubt)
    if not by_gas:
        return analysis
    gases = {
        name: _doubted(gas, by_gas.get(index, []))
        for index, (name, gas) in enumerate(analysis.gases.items())
    }
    return with_gases(analysis, gases)


def with_gases(analysis: Analysis, gases: dict[str, Concentration]) -> Analysis:
    """`analysis` with other readings, and with their flags."""
    flags = set(analysis.scan_flags).union(*(gas.flags for gas in gases.values()))
    if not all(PURGE_GAS in gas.flags for gas in gases.values()):
        flags.discard(PURGE_GAS)
    return replace(analysis, gases=gases, flags=in_order(flags))


def _doubted(gas: Concentration, doubts: list[Doubt]) -> Concentration:
    hidden_ppm = math.hypot(*(doubt.ppm for doubt in doubts if doubt.hides))
    limit_ppm = math.hypot(gas.detection_limit_ppm, DETECTION_SIGMAS * hidden_ppm)
    others_ppm = math.hypot(limit_ppm, gas.reference_sigma_ppm, gas.path_sigma_ppm)
    flags = set(gas.flags)
    for doubt in doubts:
        if doubt.flag and (doubt.certain or abs(doubt.ppm) > others_ppm):
            flags.add(doubt.flag)
    return replace(
        gas,
        detection_limit_ppm=limit_ppm,
        model_sigma_ppm=math.hypot(gas.model_sigma_ppm, *(doubt.ppm for doubt in doubts)),
        flags=in_order(flags),
    )
