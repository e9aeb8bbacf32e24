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
    # By another method version than the first, to which any span calibration belongs.
    REPROCESSED = 1024
    SATURATED = 2048
    NO_LIMIT = 4096  # a vendor's non-detect, whose detection limit nobody has stated
    CORRECTED = 8192  # a correction bears on it
    SCALED = 16384  # by a correction


_BIT_OF = {name.lower(): mark.value for name, mark in Mark.__members__.items()}


def mark_names(bits: int) -> list[str]:
    """The marks that are set, as the API spells them."""
    return [name for name, bit in _BIT_OF.items() if bits & bit]
