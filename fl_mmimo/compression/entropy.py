"""Whole numbers from 0 on, coded close to their entropy by zlib's Huffman coder.

A Huffman code wastes little if no symbol is very likely. So small numbers are packed several to a
byte, and a byte that still dominates is replaced by a map of where it isn't.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng as zlib  # the same bytes as zlib's, in half the time

from fl_mmimo.compression.wire import PayloadError, Reader, varint

Numbers = NDArray[np.int32]
Bytes = NDArray[np.uint8]

LARGEST = 2**25
# How many digits of each base fit a byte. The top digit says that the rest of the number follows.
_DIGITS = {2: 8, 3: 5, 4: 4, 6: 3, 16: 2, 256: 1}
_MOST_CARRIED = 0.2  # the share of numbers that may need that
_DOMINANT = 0.6  # past this share of one byte, its code of a whole bit is wasteful
_UNPACKED = 1  # in the place of a base; the bytes of a number follow in that of the shift
_LEVELS = 8
_RAW_DEFLATE = -15
_HUFFMAN, _EXCEPTIONS = 0, 1
_PLACES = np.arange(4096) * 648_055 % 2**20  # in millionths or so of an array's length


def sample_of(values: NDArray[np.generic], count: int) -> NDArray[np.generic]:
    """An evenly spread sample of `count` values, at most 4,096.

    Its places follow the golden ratio, so they don't fall into step with a matrix's rows.
    """
    return values if values.size <= count else values[(_PLACES[:count] * values.size) >> 20]


def write(numbers: Numbers, level: int = 1) -> bytes:
    """Entropy-code whole numbers below `LARGEST`. The reader has to know how many there are."""
    if not numbers.size:
        return b""
    sample = np.sort(sample_of(numbers, 1024))
    # Bits below the smallest numbers are noise, and would only lengthen the table.
    shift = max(int(sample[min(20, sample.size // 3)]).bit_length() - 1, 0)
    if level == _LEVELS:
        shift = (int(numbers.max()) // 128).bit_length()
    usual = int(sample[int((1 - _MOST_CARRIED) * sample.size)]) >> shift
    base = 256 if level == _LEVELS else next((b for b in _DIGITS if usual < b - 1), 256)
    narrow = _narrowed(numbers)
    high = narrow >> shift if shift else narrow
    digits = high.astype(np.uint8)
    digits[places := np.flatnonzero(high >= base - 1)] = base - 1
    parts = [varint(base), varint(shift), _write_bytes(_packed(digits, base))]
    parts.append(write(high[places] - (base - 1), level + 1))
    parts += [np.packbits(narrow & (1 << bit) != 0).tobytes() for bit in range(shift)]
    return b"".join(parts)


def _narrowed(numbers: Numbers) -> NDArray[Any]:
    """The numbers as bytes if they fit, on which numpy is several times as quick."""
    return numbers.astype(np.uint8, copy=False) if numbers.max() < 256 else numbers


def write_unpacked(numbers: Numbers) -> bytes:
    """The numbers as they are, for a reader in the same process. Most fit a byte."""
    if not numbers.size:
        return b""
    narrow = _narrowed(numbers)
    return bytes([_UNPACKED, narrow.itemsize]) + narrow.astype(f"<u{narrow.itemsize}").tobytes()


def read(reader: Reader, count: int, level: int = 1) -> Numbers:
    """Decode `count` numbers. A damaged payload can't make this take more memory than those."""
    if not count:
        return np.zeros(0, np.int32)
    base, shift = reader.number(), reader.number(below=LARGEST.bit_length())
    if base == _UNPACKED and shift in (1, 4):
        return np.frombuffer(reader.take(shift * count), f"<u{shift}").astype(np.int32)
    if base not in _DIGITS or level > _LEVELS:
        raise PayloadError("its numbers are packed in an unknown way")
    digits = _unpacked(_read_bytes(reader, -(-count // _DIGITS[base])), base)[:count]
    numbers, carried = digits.astype(np.int32), np.flatnonzero(digits == base - 1)
    numbers[carried] = read(reader, carried.size, level + 1) + (base - 1)
    if shift:
        numbers <<= shift
    for bit in range(shift):
        plane = np.frombuffer(reader.take(-(-count // 8)), np.uint8)
        numbers |= np.unpackbits(plane, count=count).astype(np.int32) << bit
    return numbers


def _packed(digits: Bytes, base: int) -> Bytes:
    if base == 2:
        return np.packbits(digits)
    padding = np.zeros(-digits.size % _DIGITS[base], np.uint8)
    packed, *rows = np.concatenate([digits, padding]).reshape(_DIGITS[base], -1)
    for row in rows:
        packed = packed * np.uint8(base) + row
    return np.asarray(packed)


def _unpacked(packed: Bytes, base: int) -> Bytes:
    if base == 2:
        return np.unpackbits(packed)
    rows = []
    for _ in range(_DIGITS[base] - 1):
        rest = packed // np.uint8(base)
        rows.append(packed - rest * np.uint8(base))
        packed = rest
    return np.concatenate([packed, *reversed(rows)])


def _write_bytes(symbols: Bytes) -> bytes:
    if not symbols.size:
        return b""
    usual = int(np.bincount(np.asarray(sample_of(symbols, 256), np.uint8)).argmax())
    differs = symbols != usual
    if symbols.size > 32 and np.count_nonzero(differs) < (1 - _DOMINANT) * symbols.size:
        parts = _write_bytes(np.packbits(differs)), _write_bytes(symbols[differs])
        return bytes([_EXCEPTIONS, usual]) + b"".join(parts)
    coder = zlib.compressobj(wbits=_RAW_DEFLATE, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
    coded = coder.compress(symbols.tobytes()) + coder.flush()
    return bytes([_HUFFMAN]) + varint(len(coded)) + coded


def _read_bytes(reader: Reader, count: int) -> Bytes:
    if not count:
        return np.zeros(0, np.uint8)
    if reader.number(below=2 if count > 32 else 1) == _EXCEPTIONS:
        symbols = np.full(count, reader.take(1)[0], np.uint8)
        places = np.flatnonzero(np.unpackbits(_read_bytes(reader, -(-count // 8)), count=count))
        if places.size > count / 2:  # which also keeps the nesting shallow
            raise PayloadError("it lists more exceptions than it may")
        symbols[places] = _read_bytes(reader, places.size)
        return symbols
    coder = zlib.decompressobj(_RAW_DEFLATE)
    try:
        plain = coder.decompress(reader.take(reader.number()), count + 1)
    except zlib.error:  # type: ignore[misc]
        raise PayloadError("its code is invalid") from None
    if len(plain) != count or not coder.eof or coder.unused_data:
        raise PayloadError("it holds another number of values than it should")
    return np.frombuffer(plain, np.uint8)
