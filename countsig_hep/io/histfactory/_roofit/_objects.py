"""C++ objects in a ROOT buffer, whose members are found by the file's streamer infos.

RooFit's graph is cyclic, and is written depth first, so objects nest thousands deep. Nothing is
read until it is asked for, and whatever precedes it is skipped by its length.
"""

import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.io.histfactory._roofit._buffer import (
    MAX_DEPTH,
    StreamedBytes,
    WorkspaceFault,
    damaged,
)

# The type codes of TVirtualStreamerInfo. For numbers, their formats in `struct`.
_NUMBERS = {1: "b", 2: "h", 3: "i", 4: "q", 5: "f", 6: "i", 8: "d", 9: "f", 11: "B", 12: "H"}
_NUMBERS |= {13: "I", 14: "Q", 15: "I", 16: "q", 17: "Q", 18: "?"}
_FIXED_ARRAY = 20  # added to the code of a number
_COUNTED_ARRAY = 40  # likewise
_POINTERS = (64, 69)
_TSTRING = 65
_CATEGORY_LABEL_BYTES = 256


class StreamedMember(NamedTuple):
    name: str
    kind: str  # its C++ type
    code: int
    repeats: int  # above 1 for an array of fixed length
    is_base: bool
    counter: str  # the member that holds the length of a counted array


class ClassLayout(NamedTuple):
    members: list[StreamedMember]
    places: dict[str, int]  # of the members that are no base classes
    bases: list[int]


def _layout(members: list[StreamedMember]) -> ClassLayout:
    places = {member.name: i for i, member in enumerate(members) if not member.is_base}
    bases = [i for i, member in enumerate(members) if member.is_base]
    return ClassLayout(members, places, bases)


def _described(element: Any) -> StreamedMember:
    """From uproot's TStreamerElement."""
    is_base = element.typename == "BASE"
    code = int(element.fType)
    if _FIXED_ARRAY < code < _COUNTED_ARRAY:
        code -= _FIXED_ARRAY
    return StreamedMember(
        name=str(element.name),
        kind=str(element.name if is_base else element.typename),
        code=code,
        repeats=max(int(element.member("fArrayLength")), 1),
        is_base=is_base,
        counter=str(element.member("fCountName", none_if_missing=True) or ""),
    )


# RooRealVar is written by hand, in the same way since version 2, and may have no streamer info.
_REAL_VARIABLE = _layout(
    [
        StreamedMember("RooAbsRealLValue", "RooAbsRealLValue", 0, 1, True, ""),
        StreamedMember("errors", "double", 8, 3, False, ""),
        StreamedMember("_binning", "RooAbsBinning*", 64, 1, False, ""),
    ]
)
# Bases that are written by hand, or hold nothing of use.
_NOT_SEARCHED = {"TObject", "RooPrintable", "RooDirItem", "RooAbsBinning", "RooAbsProxy"}
_NOT_SEARCHED |= {"RooAbsLValue", "RooWorkspaceHandle"}


class ObjectStream:
    """The objects of one key. `streamers` is uproot's table by class and version."""

    def __init__(self, buffer: StreamedBytes, streamers: Mapping[str, Mapping[int, Any]]) -> None:
        self.buffer = buffer
        self._streamers = streamers
        self._layouts: dict[tuple[str, int], ClassLayout] = {}
        self._pointed_to: dict[int, RooObject] = {}

    def layout(self, kind: str, version: int) -> ClassLayout:
        if kind == "RooRealVar":
            return _REAL_VARIABLE
        if (kind, version) not in self._layouts:
            info = self._streamers.get(kind, {}).get(version)
            if info is None:
                raise WorkspaceFault(
                    f"the file does not describe version {version} of the class {kind}; it is "
                    f"damaged, or was written in a way that is not supported"
                )
            self._layouts[kind, version] = _layout([_described(each) for each in info.elements])
        return self._layouts[kind, version]

    def follow(self, at: int) -> "RooObject | None":
        """What a pointer points to. Two pointers to one object give the same `RooObject`."""
        target = self.buffer.target(at)
        if target is None:
            return None
        kind, start = target
        if start not in self._pointed_to:
            self._pointed_to[start] = RooObject(self, kind, start)
        return self._pointed_to[start]

    def follow_all(self, pointers: list[int]) -> list["RooObject"]:
        found = [self.follow(at) for at in pointers]
        present = [each for each in found if each is not None]
        if len(present) < len(found):
            raise damaged("a list has a gap")
        return present


class RooObject:
    """An object of the C++ class `kind`. Each method reads a member of one type, by its name."""

    __slots__ = ("_bases", "_class", "_depth", "_name", "_positions", "_start", "_stream", "kind")

    def __init__(self, stream: ObjectStream, kind: str, start: int, depth: int = 0) -> None:
        if depth > MAX_DEPTH:
            raise damaged(f"its classes are nested more than {MAX_DEPTH} deep")
        stream.buffer.spend("objects", 1)
        self.kind = kind
        self._stream = stream
        self._start = start
        self._depth = depth
        self._positions: list[int] = []  # of the members that have been reached
        self._bases: dict[int, RooObject] = {}
        self._class: ClassLayout | None = None
        self._name: str | None = None

    @property
    def buffer(self) -> StreamedBytes:
        return self._stream.buffer

    @property
    def name(self) -> str:
        if self._name is None:
            self._name = self.text("fName")
        return self._name

    def refused(self, reason: str) -> WorkspaceFault:
        try:
            what = f"'{self.name}' ({self.kind})"
        except WorkspaceFault:  # The class of an experiment's own may be written in any way.
            what = f"an object of the class {self.kind}"
        return WorkspaceFault(f"cannot read {what}: {reason}")

    def has(self, name: str) -> bool:
        return self._search(name) is not None

    def number(self, name: str) -> float:
        member, at = self._find(name)
        if member.code not in _NUMBERS:
            raise damaged(f"{self.kind}::{name} is no number")
        return float(struct.unpack_from(">" + _NUMBERS[member.code], self.buffer.data, at)[0])

    def text(self, name: str) -> str:
        member, at = self._find(name)
        if member.code == _TSTRING:
            return self.buffer.text(at)
        if member.kind == "char":
            characters = self.buffer.data[at : at + min(member.repeats, _CATEGORY_LABEL_BYTES)]
            return characters.partition(b"\0")[0].decode(errors="replace")
        return self.buffer.text(self.buffer.header(at).body)

    def texts(self, name: str) -> list[str]:
        body = self.buffer.header(self._find(name)[1]).body
        return self.buffer.texts(body + 4, self.buffer.length(body))

    def doubles(self, name: str) -> Floats:
        """A vector, or an array of fixed or counted length."""
        member, at = self._find(name)
        if member.code in _NUMBERS:
            count = member.repeats
        elif member.counter:
            count = int(self.number(member.counter)) if self.buffer.data[at] else 0
            at += 1
        else:
            body = self.buffer.header(at).body
            count = self.buffer.length(body)
            at = body + 4
        values: Floats = self.buffer.array(at, ">f8", count)
        return values

    def integers(self, name: str) -> Any:
        """A vector of integers, or the indices of a vector of RooCatType (before ROOT 6.22)."""
        member, at = self._find(name)
        header = self.buffer.header(at)
        if "RooCatType" not in member.kind:
            return self.buffer.array(header.body + 4, ">i4", self.buffer.length(header.body))
        if header.memberwise:
            count = self.buffer.length(self.buffer.after_item_version(header.body))
            # The indices and then the labels are the last members.
            start = (header.end or 0) - count * (4 + _CATEGORY_LABEL_BYTES)
            return self.buffer.array(start, ">i4", count)
        at = header.body + 4
        indices = []
        for _ in range(self.buffer.length(header.body)):
            state = RooObject(self._stream, "RooCatType", at)
            indices.append(state.number("_value"))
            at = state._end()
        return np.array(indices, int)

    def optional(self, name: str) -> "RooObject | None":
        """A member object, or what a pointer points to."""
        member, at = self._find(name)
        if member.code in _POINTERS:
            return self._stream.follow(at)
        return RooObject(self._stream, member.kind, at)

    def child(self, name: str) -> "RooObject":
        found = self.optional(name)
        if found is None:
            raise damaged(f"{self.kind}::{name} is missing")
        return found

    def children(self, name: str) -> list["RooObject"]:
        """The items of a vector of pointers, or of one of ROOT's and RooFit's collections."""
        member, at = self._find(name)
        if not member.kind.startswith("vector<"):
            return self.child(name).items()
        body = self.buffer.header(at).body
        return self._stream.follow_all(self.buffer.pointers(body + 4, self.buffer.length(body))[0])

    def items(self) -> list["RooObject"]:
        """Of a collection."""
        if self.kind == "RooLinkedList":
            pointers = self.buffer.linked_list(self._start)[0]
        elif self.kind in ("TList", "TObjArray"):
            pointers = self.buffer.root_collection(self._start, self.kind)
        elif self._find("_list")[0].kind.startswith(("vector<", "RooLinkedList")):
            return self.children("_list")
        else:
            raise damaged(f"{self.kind} is no collection")
        return self._stream.follow_all(pointers)

    def integers_by_text(self, name: str) -> dict[str, int]:
        buffer = self.buffer
        entries = buffer.map_entries(self._find(name)[1], True, lambda at: at + 4)
        return {buffer.text(key): buffer.integer(value) for key, value in entries}

    def sets_by_text(self, name: str) -> dict[str, "RooObject"]:
        def argument_set(at: int) -> RooObject:
            return RooObject(self._stream, "RooArgSet", at)

        buffer = self.buffer
        entries = buffer.map_entries(self._find(name)[1], True, lambda at: argument_set(at)._end())
        return {buffer.text(key): argument_set(value) for key, value in entries}

    def children_by_integer(self, name: str) -> dict[int, "RooObject"]:
        buffer = self.buffer
        entries = buffer.map_entries(self._find(name)[1], False, buffer.after_pointer)
        keys = [buffer.integer(key) for key, _ in entries]
        return dict(zip(keys, self._stream.follow_all([at for _, at in entries]), strict=True))

    def _layout(self) -> ClassLayout:
        if self._class is None:
            header = self.buffer.header(self._start)
            self._class = self._stream.layout(self.kind, header.version)
            self._positions.append(header.body)
        return self._class

    def _find(self, name: str) -> tuple[StreamedMember, int]:
        found = self._search(name)
        if found is None:
            raise damaged(f"{self.kind} has no member {name}")
        return found

    def _search(self, name: str) -> tuple[StreamedMember, int] | None:
        """A member and its position, in this class or else in its bases."""
        layout = self._layout()
        if name in layout.places:
            index = layout.places[name]
            return layout.members[index], self._position(layout, index)
        self.buffer.spend("links", len(layout.bases))
        for index in layout.bases:
            kind = layout.members[index].kind
            if kind in _NOT_SEARCHED:
                continue
            if index not in self._bases:
                at = self._position(layout, index)
                self._bases[index] = RooObject(self._stream, kind, at, self._depth + 1)
            found = self._bases[index]._search(name)
            if found is not None:
                return found
        return None

    def _position(self, layout: ClassLayout, index: int) -> int:
        positions = self._positions
        while len(positions) <= index:
            self.buffer.spend("links", 1)
            positions.append(self._after(layout.members[len(positions) - 1], positions[-1]))
        return positions[index]

    def _after(self, member: StreamedMember, at: int) -> int:
        buffer = self.buffer
        if not member.is_base:
            if member.code in _NUMBERS:
                return at + member.repeats * struct.calcsize(">" + _NUMBERS[member.code])
            if member.code in _POINTERS:
                return buffer.after_pointer(at)
            if member.code == _TSTRING:
                return buffer.after_text(at)
            if member.counter:  # None precedes a member that is needed.
                raise damaged(f"{self.kind}::{member.name} is out of place")
        if member.kind == "TObject":
            return buffer.after_tobject(at)
        if member.kind == "TRef":
            return buffer.after_tref(at)
        if member.kind == "RooLinkedList":
            return buffer.linked_list(at)[1]
        return (
            buffer.header(at).end
            or RooObject(self._stream, member.kind, at, self._depth + 1)._end()
        )

    def _end(self) -> int:
        end = self.buffer.header(self._start).end
        if end is not None:
            return end
        layout = self._layout()
        return self._position(layout, len(layout.members))
