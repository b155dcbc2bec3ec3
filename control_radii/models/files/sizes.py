"""The shapes in a .mat or .npz file, from its headers alone.

A compressed file of kilobytes can hold gigabytes, so its size is checked before it is read.
"""

from __future__ import annotations

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io

from ..checks import port_counts
from ..limits import require_bytes, require_memory, require_ports
from .entries import Finder, required_keys

# Codes of the level 5 MAT format: the element types miMATRIX and miCOMPRESSED, the array classes
# mxCELL_CLASS etc., the bit of the array flags for complex data, and the bytes of the file's
# header.
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_IS_COMPLEX = 0x800
_PREAMBLE = 128
# Bytes that are read or inflated at a time, which bounds the memory of a scan. No element of an
# array's header may be longer.
_CHUNK = 2**20
# Copies of an entry while it is loaded: as stored, as doubles, and as the model's own.
_COPIES = 3


@dataclass(frozen=True)
class Header:
    """One entry. `size` is in bytes once read; a struct has its `records`."""

    shape: tuple[int, ...]
    size: int
    is_sparse: bool = False
    is_complex: bool = False
    records: list[dict[str, Header]] = field(default_factory=list)


def require_fit(headers: Mapping[str, Header], file: str) -> None:
    """Refuse entries that hold a model too large to work on, or are too large to read."""
    try:
        _require_models(headers)
        size = _COPIES * sum(header.size for header in headers.values())
        require_bytes(size, "reading it", "Save the model alone")
    except ValueError as error:
        raise ValueError(f"{file} is too large: {error}") from None


def holds_model(header: Header, keys_of: Finder) -> bool:
    """Whether a struct holds a model at any depth."""
    return any(
        keys_of(record) or any(holds_model(inner, keys_of) for inner in record.values())
        for record in header.records
    )


def _require_models(scope: Mapping[str, Header]) -> None:
    """Refuse if a model in this scope, or else in its structs, is too large to work on."""
    if not (keys := required_keys(scope)):
        for record in (record for header in scope.values() for record in header.records):
            _require_models(record)
        return
    A, B, C = (scope[key] for key in keys[:3])
    n = math.isqrt(math.prod(A.shape))
    require_ports(n, ports := port_counts(n, B.shape, C.shape))
    if not A.is_sparse:  # a header does not show A's blocks, so the cheapest case is assumed
        require_memory(n, is_complex=A.is_complex, ports=ports, largest_block=0)


def _dense_header(shape: tuple[int, ...], *, is_complex: bool = False, itemsize: int = 8) -> Header:
    """The header of a dense array, whose entries take at least a double each once read."""
    size = max(8 * (1 + is_complex), itemsize) * math.prod(shape)
    return Header(shape, size, is_complex=is_complex)


def npz_header(archive: zipfile.ZipFile, key: str) -> Header:
    """The header of one array of a .npz file."""
    name = key if key in archive.namelist() else f"{key}.npy"
    with archive.open(name) as stream:
        if stream.read(len(prefix := np.lib.format.MAGIC_PREFIX)) != prefix:
            return Header((), archive.getinfo(name).file_size)
        is_first_version = stream.read(2)[0] == 1
        formats = np.lib.format
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(stream)
    return _dense_header(shape, is_complex=dtype.kind == "c", itemsize=dtype.itemsize)


def mat_headers(path: Path, *, with_structs: bool) -> dict[str, Header]:
    """The headers of a MAT file's variables. To look into structs, they must be inflated."""
    with path.open("rb") as file:
        # Level 4 has neither compression nor structs. For v7.3, `whosmat` raises.
        if scipy.io.matlab.matfile_version(file)[0] != 1:
            return {
                name: Header(shape, path.stat().st_size, is_sparse=True)
                if kind == "sparse"
                else _dense_header(shape)
                for name, shape, kind in scipy.io.whosmat(file)
            }
        file.seek(0)
        order = "<" if file.read(_PREAMBLE)[-2:] == b"IM" else ">"
        headers = {}
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            stream = _Elements(_chunks(file, length, is_compressed=kind == _COMPRESSED), order)
            if kind == _COMPRESSED:
                kind, length = stream.numbers("II")
            if kind != _MATRIX:
                raise ValueError(f"a variable has the unknown type {kind}")
            name, headers[name] = stream.matrix(length, with_structs=with_structs)
            file.seek(end)
    return {name: header for name, header in headers.items() if name}


def _chunks(file: BinaryIO, length: int, *, is_compressed: bool) -> Iterator[bytes]:
    """The next `length` bytes of the file, inflated if need be, in pieces of at most `_CHUNK`."""
    inflater = zlib.decompressobj()
    while length and (data := file.read(min(length, _CHUNK))):
        length -= len(data)
        if not is_compressed:
            yield data
        while is_compressed and (part := inflater.decompress(data, _CHUNK)):
            data = inflater.unconsumed_tail
            yield part


class _Elements:
    """The tagged elements of one variable, read forward and never held whole.

    `order` is the byte order, "<" or ">", and `offset` counts the bytes read.
    """

    def __init__(self, chunks: Iterator[bytes], order: str) -> None:
        self._chunks, self._order = chunks, order
        self._buffer, self.offset = memoryview(b""), 0

    def _take(self, count: int) -> Iterator[memoryview]:
        """Consume `count` bytes, in pieces."""
        while count > 0:
            if not (buffer := self._buffer or memoryview(next(self._chunks, b""))):
                raise ValueError("it ends too soon")
            part, self._buffer = buffer[:count], buffer[count:]
            count, self.offset = count - len(part), self.offset + len(part)
            yield part

    def numbers(self, layout: str) -> tuple[int, ...]:
        """Read numbers by a format of `struct`."""
        return struct.unpack(self._order + layout, b"".join(self._take(struct.calcsize(layout))))

    def _element(self) -> bytes:
        """The data of an element of the header.

        A tag is a word for the type and one for the length, and the data are padded to 8 bytes. A
        short element has its length in the upper half of the first word, and its data in the
        second.
        """
        length = self.numbers("I")[0] >> 16
        padded = 4 if length else (length := self.numbers("I")[0]) + -length % 8
        if length > _CHUNK:
            raise ValueError("a header is implausibly long")
        return b"".join(self._take(padded))[:length]

    def _integers(self) -> tuple[int, ...]:
        """An element of 32-bit integers."""
        return tuple(np.frombuffer(self._element(), f"{self._order}u4").tolist())

    def matrix(self, length: int, *, with_structs: bool) -> tuple[str, Header]:
        """The name and header of the array whose `length` bytes begin here."""
        if not length:
            return "", Header((0, 0), 0)
        flags = self._integers()[0]
        kind, is_complex = flags & 0xFF, bool(flags & _IS_COMPLEX)
        shape = () if kind == _OPAQUE else self._integers()
        name = self._element().decode("latin1")
        if kind in (_SPARSE, _OPAQUE):
            return name, Header(shape, length, is_sparse=kind == _SPARSE, is_complex=is_complex)
        if kind not in (_STRUCT, _OBJECT, _CELL):
            return name, _dense_header(shape, is_complex=is_complex)
        is_opened = with_structs and kind != _CELL
        records = self._records(math.prod(shape), kind) if is_opened else []
        size = sum(header.size for record in records for header in record.values())
        return name, Header(shape, max(size, length, 8 * math.prod(shape)), records=records)

    def _records(self, count: int, kind: int) -> list[dict[str, Header]]:
        """The headers of the fields, for each of the `count` elements of a struct or an object."""
        if kind == _OBJECT:
            self._element()  # its class
        width, names = self._integers()[0] or 1, self._element().decode("latin1")
        keys = [names[k : k + width].split("\0")[0] for k in range(0, len(names), width)]
        return [{key: self._field() for key in keys} for _ in range(count if keys else 0)]

    def _field(self) -> Header:
        """The header of a struct's next field, whose data are skipped."""
        length = self.numbers("II")[1]
        end = self.offset + length
        header = self.matrix(length, with_structs=True)[1]
        for _ in self._take(end - self.offset):
            pass
        return header
