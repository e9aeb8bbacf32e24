"""What a reader must know about a value.

Marks are stored as bits, and a total carries those of all its parts.
"""

import enum


class Mark(enum.IntFlag):
    """The bits of a `marks` column. These numbers are stored: never change one."""

    INVALID = 1
    SUSPECT = 2
    MODELLED = 4
    SIMULATED = 8
    REPLAYED = 16
    VENDOR = 32
    NO_UNCERTAINTY = 64
    BASIS_MISMATCH = 128
    CALIBRATED = 256
    UNABATED = 512
    REPROCESSED = 1024
    SATURATED = 2048
    NO_LIMIT = 4096
    CORRECTED = 8192
    SCALED = 16384


MEANINGS = {
    Mark.INVALID: (
        "The reading has one of `accounting.invalid_flags`, or lies in an invalid period. "
        "It adds no mass, and its time is estimated as a gap."
    ),
    Mark.SUSPECT: "A reading is flagged, or lies in a suspect period. It still counts.",
    Mark.MODELLED: "A reference was computed by the built-in library, and not measured.",
    Mark.SIMULATED: "A reading comes from a simulated instrument.",
    Mark.REPLAYED: "A reading was replayed from a file, as if it were live.",
    Mark.VENDOR: "A concentration is a vendor's own, which fabtir did not compute.",
    Mark.NO_UNCERTAINTY: "A reading states no uncertainty, so the total's is too small.",
    Mark.BASIS_MISMATCH: (
        "Of a flow and a concentration, one is wet and one dry, and no water content was known. "
        "The reading counts uncorrected."
    ),
    Mark.CALIBRATED: "A span check has corrected a concentration.",
    Mark.UNABATED: "Gas was last measured before its abatement unit, and gets no credit for it.",
    Mark.REPROCESSED: (
        "A reading was analysed again with another method version than the first, "
        "to which any span calibration belongs."
    ),
    Mark.SATURATED: (
        "A saturated gas counts at its fitted value, so the true mass may be much greater."
    ),
    Mark.NO_LIMIT: (
        "A vendor's non-detect has no stated detection limit, so it counts as zero by every rule."
    ),
    Mark.CORRECTED: "A correction bears on it.",
    Mark.SCALED: "A correction has multiplied a concentration.",
}

_BIT_OF = {name.lower(): mark.value for name, mark in Mark.__members__.items()}


def mark_names(bits: int) -> list[str]:
    """The marks that are set, as the API spells them."""
    return [name for name, bit in _BIT_OF.items() if bits & bit]
