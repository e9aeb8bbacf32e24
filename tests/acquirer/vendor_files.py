"""Files as vendors' programs write them. `level_of` reads back what `values` made."""

import os
import struct
from datetime import UTC, datetime

import numpy as np

from tests.formats import samples

_SECONDS = 4  # SPC's code for the unit of a series' axis
_ORDERED_Z = 0x10


def values(level):
    return (level + (samples.Y - np.median(samples.Y)) / 10).astype("<f4")


def level_of(scan):
    return float(np.median(scan.measurement().values))


def spc(levels, local_time, offsets_s=()):
    """An SPC file, whose header has no seconds. With `offsets_s`, it is a series."""
    bodies = [values(level).tobytes() for level in levels]
    data = bytearray(samples.spc(bodies, flags=_ORDERED_Z if offsets_s else 0))
    year, month, day, hour, minute, *_ = local_time.timetuple()
    struct.pack_into("<I", data, 32, year << 20 | month << 16 | day << 11 | hour << 6 | minute)
    data[30] = _SECONDS if offsets_s else 0
    for index, offset_s in enumerate(offsets_s):
        struct.pack_into("<f", data, 512 + index * (32 + len(bodies[0])) + 4, offset_s)
    return bytes(data)


def spe(absorbance, local_time, axis=samples.X):
    """Gasmet's, with the PC's time and no zone."""
    data = bytearray(samples.gasmet(absorbance, axis))
    year, month, day, hour, minute, second, *_ = local_time.timetuple()
    at = data.index(b"GASMET") + 84
    struct.pack_into("<3Bx2BH", data, at, second, minute, hour, day, month, year)
    return bytes(data)


def lab(absorbance, time, first=900.0, step=10.0):
    """MKS's, whose time is in UTC."""
    stated_s = round((time - datetime(1904, 1, 1, tzinfo=UTC)).total_seconds())
    data = samples.mks_lab(absorbance, first, step, conditions=(191, 0.98, 5.11))
    return data.replace(struct.pack(">I", samples.MKS_TIME), struct.pack(">I", stated_s))


def csv(level):
    """Columns of text, which hold no time."""
    return samples.columns(y=values(level).astype(float))


def save(path, data, modified=None):
    """Write a file. With no `modified`, it has the present time, as after a plain copy."""
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    if modified:
        os.utime(path, (modified.timestamp(),) * 2)
