"""The arrays of an archive. None is allocated before its header, its member and its place in the model agree."""

import hashlib
import math
import re
import zipfile
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from glmmcov.storage.values import require

# An array may be this many times its compressed size unasked. Beyond that, its shape must follow from the model's.
_RATIO = 20
_SMALL = 2**20
# What the others may come to in all.
_ALLOWANCE = 2**28
_CHUNK = 2**20
_HEADER = re.compile(
    rb"\{'descr': '([<>|][biufU][1-9]\d{0,8})', 'fortran_order': (True|False), 'shape': \(([\d, ]*)\), \} *\n"
)


@dataclass(frozen=True)
class _Member:
    info: zipfile.ZipInfo
    start: int
    dtype: np.dtype
    shape: tuple[int, ...]
    is_fortran: bool

    @classmethod
    def read(cls, archive: zipfile.ZipFile, name: str) -> "_Member":
        info = archive.getinfo(name)
        with archive.open(info) as file:
            opening = file.read(10)
            text = file.read(int.from_bytes(opening[8:], "little"))
        header = _HEADER.fullmatch(text) if opening.startswith(b"\x93NUMPY\x01\x00") else None
        require(header, f"{name} is no plain array")
        assert header is not None
        dtype = np.dtype(header[1].decode())
        shape = tuple(map(int, re.findall(rb"\d+", header[3])))
        start = len(opening) + len(text)
        require(
            start + math.prod(shape) * dtype.itemsize == info.file_size, f"{name} is not of the size that it claims"
        )
        return cls(info, start, dtype, shape, header[2] == b"True")

    @property
    def excess(self) -> int:
        """The bytes that its compressed size does not account for."""
        return max(self.info.file_size - _RATIO * self.info.compress_size, 0)


class ArrayReader:
    """Reads each array once, within an allowance for those that compress suspiciously well."""

    def __init__(self, archive: zipfile.ZipFile, count: int) -> None:
        self._archive = archive
        self._members = [_Member.read(archive, f"{number}.npy") for number in range(count)]
        self._count = count  # with those that a migration adds
        self._left = _ALLOWANCE
        self._used: set[int] = set()
        self._taken: set[int] = set()
        self._arrays: dict[int, np.ndarray] = {}
        self._outlines: dict[int, np.ndarray] = {}

    @property
    def are_within_allowance(self) -> bool:
        """Whether all the members can be unpacked before the model has shown that it needs them."""
        return sum(member.excess for member in self._members) <= _ALLOWANCE

    def hashes(self) -> list[bytes]:
        """Return the SHA-256 of each member. It is unpacked piece by piece, so this takes no memory."""
        found = []
        for member in self._members:
            checksum = hashlib.sha256()
            with self._archive.open(member.info) as file:
                while chunk := file.read(_CHUNK):
                    checksum.update(chunk)
            found.append(checksum.digest())
        return found

    def shape(self, number: int) -> tuple[int, ...]:
        """Return an array's shape without reading it."""
        self._check_number(number)
        return (self._arrays[number] if number in self._arrays else self._members[number]).shape

    def read(self, number: int) -> np.ndarray:
        """Return an array."""
        self._use(number)
        if number not in self._arrays:
            self._pay(number)
            self._load(number)
        return self._arrays[number]

    def take(self, number: int) -> np.ndarray:
        """Return an array that a migration removes from the contents."""
        array = self.read(number)
        self._taken.add(number)
        return array

    def add(self, array: np.ndarray) -> int:
        """Return the number of an array that a migration adds to the contents."""
        number = self._count
        self._count += 1
        self._arrays[number] = array
        return number

    def outline(self, number: int) -> np.ndarray:
        """Return an array or, if it is suspicious and not yet approved, zeros of its shape that take no memory."""
        self._check_number(number)
        if number in self._arrays or self._members[number].excess <= _SMALL:
            return self.read(number)
        self._use(number)
        member = self._members[number]
        self._outlines[number] = np.broadcast_to(np.zeros((), member.dtype.newbyteorder("=")), member.shape)
        return self._outlines[number]

    def approve(self, expected: Collection[int]) -> bool:
        """Read the arrays that were only outlined, and return whether there were any.

        `expected` has the `id` of each whose shape follows from the model's.
        """
        require(len(self._used) == self._count, "it has an array that belongs to nothing")
        outlines = self._outlines
        self._outlines = {}
        self._used = set(self._taken)
        for number, outline in outlines.items():
            if id(outline) not in expected:
                self._pay(number)
        for number in outlines:
            self._load(number)
        return bool(outlines)

    def _check_number(self, number: int) -> None:
        require(type(number) is int and 0 <= number < self._count, "it lacks an array")

    def _use(self, number: int) -> None:
        self._check_number(number)
        require(number not in self._used, "it uses an array twice")
        self._used.add(number)

    def _pay(self, number: int) -> None:
        self._left -= self._members[number].excess
        require(self._left >= 0, "its arrays are far larger than its model needs")

    def _load(self, number: int) -> None:
        member = self._members[number]
        flat = np.empty(math.prod(member.shape), member.dtype)
        target = flat.view(np.uint8)
        with self._archive.open(member.info) as file:
            file.read(member.start)
            for start in range(0, len(target), _CHUNK):
                chunk = file.read(_CHUNK)
                require(len(chunk) == len(target[start : start + _CHUNK]), f"{member.info.filename} ends early")
                target[start : start + _CHUNK] = np.frombuffer(chunk, np.uint8)
        native = flat.astype(member.dtype.newbyteorder("="), copy=False)
        self._arrays[number] = native.reshape(member.shape, order="F" if member.is_fortran else "C")


def write_array(archive: zipfile.ZipFile, number: int, array: np.ndarray, is_expected: bool) -> bytes:
    """Write an array, and return its member's SHA-256. `is_expected` says that its shape follows from the model's."""
    info = zipfile.ZipInfo(f"{number}.npy")
    info.compress_type = zipfile.ZIP_DEFLATED if is_expected else zipfile.ZIP_STORED
    checksum = hashlib.sha256()
    with archive.open(info, "w", force_zip64=True) as member:

        class Hashing:
            def write(self, data: bytes) -> int:
                checksum.update(data)
                return member.write(data)

        np.lib.format.write_array(Hashing(), array, version=(1, 0), allow_pickle=False)
    return checksum.digest()
