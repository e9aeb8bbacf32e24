"""Whole numbers in few bytes, where neighbours are of like size.

The numbers are cut into tiles. A tile's low bits are noise, which no code shortens, so they are
stored as they are. What is left has the same small spread in every tile, and gets one Huffman code.
"""

import struct
import zlib

import numpy as np
from numpy.typing import NDArray

from fabtir.errors import InputError

Integers = NDArray[np.int32]

TILE = 16
MAX_MAGNITUDE = 2**26  # so that a tile's sum fits 32 bits
_MAX_SHIFT = 27
_MEAN_LEFT = 1.5  # a tile loses low bits until its mean size is under this
_LENGTHS = struct.Struct("<II")  # of the shifts and of the high parts


def pack(numbers: Integers) -> bytes:
    """Code a whole number of tiles, with no number beyond `MAX_MAGNITUDE`."""
    tiles = numbers.reshape(-1, TILE)
    mean_sizes = np.abs(tiles).astype(np.float32) @ np.full(TILE, 1 / TILE, np.float32)
    shifts = np.maximum(np.frexp(mean_sizes / _MEAN_LEFT)[1], 0)

    order = _loud_tiles(shifts)
    loud_shifts = shifts[order, None]
    loud = tiles[order] + (1 << loud_shifts - 1)  # so that the high parts centre on zero
    high = tiles.astype(np.int8)
    high[order] = loud >> loud_shifts
    planes = [np.packbits(loud[:count] & 1 << bit != 0) for bit, count in _planes(shifts)]

    coded_shifts = deflate(shifts.astype(np.uint8).tobytes(), zlib.Z_RLE)
    coded_high = deflate(high.tobytes(), zlib.Z_HUFFMAN_ONLY)
    lengths = _LENGTHS.pack(len(coded_shifts), len(coded_high))
    return b"".join([lengths, coded_shifts, coded_high, *map(bytes, planes)])


def unpack(data: bytes, count: int) -> Integers:
    """The `count` numbers that `pack` was given."""
    shifts_bytes, high_bytes = _LENGTHS.unpack_from(data)
    high_at = _LENGTHS.size + shifts_bytes
    low_at = high_at + high_bytes
    shifts = np.frombuffer(inflate(data[_LENGTHS.size : high_at], count // TILE), np.uint8)
    high = np.frombuffer(inflate(data[high_at:low_at], count), np.int8)
    bits = np.unpackbits(np.frombuffer(data[low_at:], np.uint8))
    if shifts.max() > _MAX_SHIFT or bits.size != TILE * int(shifts.sum()):
        raise InputError("its parts do not fit each other")

    tiles = high.astype(np.int32).reshape(-1, TILE)
    order = _loud_tiles(shifts)
    loud_shifts = shifts[order, None].astype(np.int32)
    loud = (tiles[order] << loud_shifts) - (1 << loud_shifts - 1)
    rows = bits.reshape(-1, TILE).astype(np.int32)
    for bit, tile_count in _planes(shifts):
        loud[:tile_count] += rows[:tile_count] << bit
        rows = rows[tile_count:]
    tiles[order] = loud
    return tiles.ravel()


def deflate(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    """A zlib stream, made quickly."""
    coder = zlib.compressobj(level=1, strategy=strategy)
    return coder.compress(data) + coder.flush()


def inflate(data: bytes, size: int) -> bytes:
    """What a zlib stream holds, which must be `size` bytes. No more than that is unpacked."""
    plain = zlib.decompressobj().decompress(data, size + 1)
    if len(plain) != size:
        raise InputError(f"a part does not hold the {size} bytes that it should")
    return plain


def _loud_tiles(shifts: NDArray[np.integer]) -> NDArray[np.intp]:
    """The tiles that have low bits, those with most first."""
    order = np.argsort(-shifts.astype(np.int8), kind="stable")
    return order[: np.count_nonzero(shifts)]


def _planes(shifts: NDArray[np.integer]) -> list[tuple[int, int]]:
    """Each low bit, and how many tiles have it."""
    counts = shifts.size - np.cumsum(np.bincount(shifts))[:-1]
    return list(enumerate(counts.tolist()))
