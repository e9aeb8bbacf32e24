"""The compact form of a scan, as bytes.

The payload is a CRC-32 of the rest, the coder, the bytes of a value, the count of points, and then
the coder's own bytes. What no coder can safely round is kept exactly.
"""

import struct
import zlib
from enum import IntEnum
from typing import Any

import numpy as np

from fabtir.compact import interferograms, packing, spectra
from fabtir.errors import InputError
from fabtir.messages.scans import CompactScan, Scan
from fabtir.spectroscopy.data import Interferogram

VERSION = 1
_MAX_POINTS = 2**25  # what the largest message holds
_MAX_MAGNITUDE = 1e30  # squares must stay finite
_AXIS_BYTES = 8
_CHECKSUM = struct.Struct("<I")
_HEAD = struct.Struct("<BBI")


class _Coder(IntEnum):
    EXACT = 0
    INTERFEROGRAM = 1
    SPECTRUM = 2


def compacted(scan: Scan) -> CompactScan:
    """A scan in its compact form. Raises `InputError` only if its payload is cut short."""
    measurement = scan.measurement()
    values = measurement.samples if isinstance(measurement, Interferogram) else measurement.values
    coded = None
    coder = _Coder.EXACT
    if float(values.min()) > -_MAX_MAGNITUDE and float(values.max()) < _MAX_MAGNITUDE:  # no NaN
        if isinstance(measurement, Interferogram):
            coder, coded = _Coder.INTERFEROGRAM, interferograms.encode(values)
        else:
            coder, coded = _Coder.SPECTRUM, spectra.encode(measurement)
    if coded is None:
        coder, coded = (
            _Coder.EXACT,
            packing.deflate(_by_significance(scan.payload, values.itemsize)),
        )

    body = _HEAD.pack(coder, values.itemsize, values.size) + coded
    payload = _CHECKSUM.pack(zlib.crc32(body)) + body
    fields: dict[str, Any] = dict(scan) | {"form": VERSION, "payload": payload}
    return CompactScan.model_construct(**fields)  # they have been validated as a scan's


def restored(compact: CompactScan) -> Scan:
    """The ordinary scan that a compact one stands for. Raises `InputError` if it is unreadable."""
    name = f"the compact scan {compact.scan_id} of {compact.instrument}"
    if compact.form > VERSION:
        raise InputError(
            f"{name} has form {compact.form}, and this release reads up to {VERSION}; "
            "upgrade fabtir"
        )
    try:
        dtype, payload = _decoded(compact)
    except (InputError, ValueError, IndexError, struct.error, zlib.error) as error:
        raise InputError(f"{name} is damaged: {error}") from None
    return Scan.model_validate(dict(compact) | {"dtype": dtype, "payload": payload})


def _decoded(compact: CompactScan) -> tuple[str, bytes]:
    """A scan's `dtype` and payload."""
    body = compact.payload[_CHECKSUM.size :]
    if compact.payload[: _CHECKSUM.size] != _CHECKSUM.pack(zlib.crc32(body)):
        raise InputError("its checksum does not match")
    coder, value_bytes, count = _HEAD.unpack_from(body)
    if value_bytes not in (4, 8) or not 0 < count <= _MAX_POINTS:
        raise InputError(f"it states {count} points of {value_bytes} bytes")
    dtype = f"<f{value_bytes}"
    coded = body[_HEAD.size :]
    is_interferogram = compact.content == "interferogram"

    if coder == _Coder.EXACT:
        size = count * (value_bytes + (0 if is_interferogram else _AXIS_BYTES))
        return dtype, _by_significance(packing.inflate(coded, size), size // value_bytes)
    if coder == _Coder.INTERFEROGRAM and is_interferogram:
        return dtype, interferograms.decode(coded, count).astype(dtype).tobytes()
    if coder == _Coder.SPECTRUM and not is_interferogram:
        axis, values = spectra.decode(coded, count)
        return dtype, values.astype(dtype).tobytes() + axis.astype("<f8").tobytes()
    raise InputError(f"coder {coder} is not one for its content, {compact.content}")


def _by_significance(data: bytes, width: int) -> bytes:
    """Transpose rows of `width` bytes. That brings the values' high bytes together, or back."""
    return np.frombuffer(data, np.uint8).reshape(-1, width).T.tobytes()
