"""The bytes of a streamed ROOT object, and the encodings that need no streamer info.

Numbers are big-endian. Most objects begin with their length, so they can be skipped unread.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import InputError

# These keep a read below 4 GB.
MAX_BYTES = 500_000_000  # of the workspace, decompressed
MAX_OBJECTS = 3_000_000  # C++ objects that are opened, each base class counted
MAX_LINKS = 20_000_000  # list entries and members that are passed
MAX_NUMBERS = 30_000_000  # of histograms and data sets, each use counted
MAX_DEPTH = 50  # of base classes, and of products within products

_LIMITS = {"objects": MAX_OBJECTS, "links": MAX_LINKS, "numbers": MAX_NUMBERS}

_HAS_LENGTH = 0x40000000
_KNOWN_CLASS = 0x80000000
_NEW_CLASS = 0xFFFFFFFF
_TAG_OFFSET = 2  # A reference is a position plus this, so that 0 can mean a null pointer.
_MEMBERWISE = 0x4000
_IS_REFERENCED = 1 << 4
_HAS_UUID = 1 << 5
_LONG_TEXT = 255
_LONGEST_CLASS_NAME = 1024
_LONGEST_TEXT = 1000  # that is read: only names are
_HEADER = struct.Struct(">IH")
_WORD = struct.Struct(">I")


class WorkspaceFault(InputError):
    """Its message still lacks the name of the file."""


def damaged(what: str) -> WorkspaceFault:
    return WorkspaceFault(f"the workspace is damaged: {what}")


class StreamHeader(NamedTuple):
    version: int
    body: int  # where the contents begin
    end: int | None  # None if the object does not state its length
    memberwise: bool  # a container that holds its items' first members, then their second ones


class StreamedBytes:
    """Positions count from the start of `data`. Methods named `after_*` skip something."""

    def __init__(self, data: bytes, key_length: int) -> None:
        self.data = data
        self._key_length = key_length  # References count from the start of the key.
        self._left = dict(_LIMITS)

    def spend(self, what: str, amount: int) -> None:
        self._left[what] -= amount
        if self._left[what] < 0:
            raise WorkspaceFault(f"the model is too large: it has over {_LIMITS[what]:,} {what}")

    def word(self, at: int) -> int:
        return int(_WORD.unpack_from(self.data, at)[0])

    def integer(self, at: int) -> int:
        return int(struct.unpack_from(">i", self.data, at)[0])

    def length(self, at: int) -> int:
        """The number of items of a list, each of which takes at least a byte."""
        count = self.word(at)
        if count > len(self.data) - at:
            raise damaged("a list is longer than the workspace")
        return count

    def array(self, at: int, dtype: str, count: int) -> Any:
        self.spend("numbers", count)
        if count < 0 or at < 0 or at + count * np.dtype(dtype).itemsize > len(self.data):
            raise damaged("an array is longer than the workspace")
        return np.frombuffer(self.data, dtype, count, at).astype(dtype.lstrip(">"))

    def header(self, at: int) -> StreamHeader:
        length, version = _HEADER.unpack_from(self.data, at)
        if not length & _HAS_LENGTH:
            return StreamHeader(length >> 16, at + 2, None, False)
        end = at + 4 + (length ^ _HAS_LENGTH)
        if not at + 6 <= end <= len(self.data):
            raise damaged("an object is longer than the workspace")
        return StreamHeader(version & ~_MEMBERWISE, at + 6, end, bool(version & _MEMBERWISE))

    def after_item_version(self, at: int) -> int:
        """In a memberwise container. A class without a version has a checksum."""
        has_version = any(self.data[at : at + 2])
        return at + 2 if has_version else at + 6

    def text_span(self, at: int) -> tuple[int, int]:
        size = self.data[at]
        if size == _LONG_TEXT:
            return at + 5, at + 5 + self.length(at + 1)
        return at + 1, at + 1 + size

    def after_text(self, at: int) -> int:
        return self.text_span(at)[1]

    def text(self, at: int) -> str:
        start, end = self.text_span(at)
        if end - start > _LONGEST_TEXT:
            raise WorkspaceFault(f"a name is longer than {_LONGEST_TEXT:,} characters")
        return self.data[start:end].decode(errors="replace")

    def texts(self, at: int, count: int) -> list[str]:
        self.spend("objects", count)
        found = []
        for _ in range(count):
            found.append(self.text(at))
            at = self.after_text(at)
        return found

    def after_tobject(self, at: int) -> int:
        body = self.header(at).body
        return body + (10 if self.word(body + 4) & _IS_REFERENCED else 8)

    def after_tref(self, at: int) -> int:
        end = self.after_tobject(at)
        has_uuid = self.word(self.header(at).body + 4) & _HAS_UUID
        return self.after_text(end) if has_uuid else end + 2

    def after_pointer(self, at: int) -> int:
        word = self.word(at)
        return at + 4 + (word ^ _HAS_LENGTH) if word & _HAS_LENGTH else at + 4

    def pointers(self, at: int, count: int) -> tuple[list[int], int]:
        """The positions of pointers in a row, and the position after them."""
        self.spend("links", count)
        found = []
        for _ in range(count):
            found.append(at)
            at = self.after_pointer(at)
        return found, at

    def linked_list(self, at: int) -> tuple[list[int], int]:
        """As `pointers`, for a RooLinkedList."""
        header = self.header(at)
        at = self.after_tobject(header.body)
        found, end = self.pointers(at + 4, self.length(at))
        has_name = header.version in (2, 3)
        return found, self.after_text(end) if has_name else end

    def root_collection(self, at: int, kind: str) -> list[int]:
        """The positions of the pointers of a TList or a TObjArray."""
        at = self.after_text(self.after_tobject(self.header(at).body))
        count = self.length(at)
        if kind == "TObjArray":
            return self.pointers(at + 8, count)[0]  # after its lowest index
        self.spend("links", count)
        at += 4
        found = []
        for _ in range(count):
            found.append(at)
            at = self.after_text(self.after_pointer(at))  # Each has a drawing option.
        return found

    def map_entries(
        self, at: int, text_keys: bool, after_value: Callable[[int], int]
    ) -> list[tuple[int, int]]:
        """The positions of the keys and values of a std::map, whose keys are strings or ints."""
        header = self.header(at)
        at = self.after_item_version(header.body) if header.memberwise else header.body
        count = self.length(at)
        self.spend("objects", count)
        at += 4
        keys: list[int] = []
        values: list[int] = []
        if header.memberwise:
            if text_keys and count:
                at = self.header(at).body
            order = [keys] * count + [values] * count
        else:
            order = [keys, values] * count
        for positions in order:
            positions.append(at)
            if positions is values:
                at = after_value(at)
            else:
                at = self.after_text(at) if text_keys else at + 4
        return list(zip(keys, values, strict=True))

    def target(self, at: int) -> tuple[str, int] | None:
        """The class and the position of what a pointer points to.

        The first pointer to an object holds it, and later ones refer to that pointer. The names
        of classes are shared in the same way.
        """
        word = self.word(at)
        if word == 0:
            return None
        if not word & _HAS_LENGTH:
            at = self._referred(word, at)
            if not self.word(at) & _HAS_LENGTH:
                raise damaged("a pointer leads to no object")
        tag = self.word(at + 4)
        if tag == _NEW_CLASS:
            name, end = self._class_name(at + 4)
            return name, end
        return self._class_name(self._referred(tag ^ _KNOWN_CLASS, at))[0], at + 8

    def _referred(self, tag: int, origin: int) -> int:
        at = tag - _TAG_OFFSET - self._key_length
        if not 0 <= at < origin:
            raise damaged("a pointer leads to no object")
        return at

    def _class_name(self, at: int) -> tuple[str, int]:
        end = self.data.find(b"\0", at + 4, at + _LONGEST_CLASS_NAME)
        if self.word(at) != _NEW_CLASS or end < 0:
            raise damaged("an object has no class")
        return self.data[at + 4 : end].decode(errors="replace"), end + 1
