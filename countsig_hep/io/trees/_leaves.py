"""The numbers of branches and fields, in bounded memory.

Each is read in runs of whole baskets that are sized by bytes, and handed on in shorter steps.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from countsig_hep.core import InputError, Ints, listing
from countsig_hep.io.trees._columns import Column, offsets_of

# How much of a branch is read at once. A basket that is larger is read alone.
_RUN_BYTES = 2**22
# Up to this size of a branch, no misjudged run can exhaust the memory.
_SMALL_BRANCH_BYTES = 2**27
# Of one branch in one step, so that the arithmetic stays in the processor's cache. An event that
# has more is a step of its own.
_MOST_VALUES = 2**17


class Leaf(Protocol):
    def run_ends(self) -> Ints:
        """The entries at which one read stops and the next starts."""

    def read(self, start: int, stop: int) -> Column: ...


@dataclass(frozen=True)
class BranchLeaf:
    """A branch of a TTree; or a member of what it holds, as for a leaf list."""

    branch: Any
    members: tuple[str, ...]
    title: str  # for messages
    remote: bool

    @property
    def _is_plain(self) -> bool:
        """Whether it holds just numbers, equally many in each event."""
        return type(self.branch.interpretation).__name__ in ("AsDtype", "AsDouble32", "AsFloat16")

    def check(self, entries: int) -> None:
        kind = type(self.branch.interpretation).__name__
        if kind == "AsGrouped":
            raise _not_one_number(self.title, [each.name for each in self.branch.branches])
        if kind == "UnknownInterpretation":
            raise InputError(f"{self.title} is of a type that uproot cannot read")
        if self.branch.num_entries < entries:
            raise InputError(
                f"{self.title} has values for only {self.branch.num_entries} of the {entries} "
                f"events, so it is not known to which events they belong"
            )

    def run_ends(self) -> Ints:
        branch = self.branch
        ends, total = np.array(branch.entry_offsets[1:]), branch.member("fTotBytes")
        if self._is_plain or self.remote or total <= _SMALL_BRANCH_BYTES:
            sizes = ends * (total / ends[-1])
        else:  # A few events may be far wider than the rest. To find out costs a read per basket.
            sizes = np.cumsum([branch.basket_uncompressed_bytes(i) for i in range(ends.size)])
        runs, done = [], 0
        while done < ends.size:
            reach = _RUN_BYTES + (sizes[done - 1] if done else 0)
            done = max(done + 1, int(np.searchsorted(sizes, reach, side="right")))
            runs.append(ends[done - 1])
        return np.array(runs)

    def read(self, start: int, stop: int) -> Column:
        library = "np" if self._is_plain else "ak"
        array = self.branch.array(entry_start=start, entry_stop=stop, library=library)
        return _column(array, self.members, self.title)


@dataclass(frozen=True)
class FieldLeaf:
    """A field of an RNTuple, of which uproot reads a whole cluster at a time."""

    ntuple: Any
    key: str  # uproot's
    name: str  # the user's
    title: str

    def run_ends(self) -> Ints:
        return np.cumsum([cluster.num_entries for cluster in self.ntuple.cluster_summaries])

    def read(self, start: int, stop: int) -> Column:
        arrays = self.ntuple.arrays(filter_name=[self.key], entry_start=start, entry_stop=stop)
        path = [self.name] if self.name in arrays.fields else self.name.split(".")
        return _column(arrays, path, self.title)


@dataclass(frozen=True)
class ArrayLeaf:
    """A field of an awkward array."""

    array: Any
    title: str

    def run_ends(self) -> Ints:
        return np.array([len(self.array)])

    def read(self, start: int, stop: int) -> Column:
        import awkward as ak

        array = self.array[start:stop]
        if array.fields:
            raise _not_one_number(self.title, array.fields)
        # Masking an array makes its type optional, even if no value is missing.
        if any(ak.any(ak.is_none(array, axis=depth)) for depth in range(array.ndim)):
            raise InputError(f"{self.title} is None in some events; replace that with ak.fill_none")
        return _column(ak.drop_none(array), (), self.title)


class _Stream:
    """Holds one run of a leaf, so that no basket is unpacked twice."""

    def __init__(self, leaf: Leaf) -> None:
        self._leaf, self._ends = leaf, iter(leaf.run_ends().tolist())
        self._first = self._end = 0
        self._run = Column(None)

    def reach(self, start: int) -> int:
        """The entry up to which a step from `start` can go."""
        if start == self._end:
            self._run = Column(None)  # Frees the last run before the next is read.
            self._first, self._end = start, next(end for end in self._ends if end > start)
            self._run = self._leaf.read(self._first, self._end)
            self._bounds = self._run.bounds if self._run.offsets else None
        if self._bounds is None:
            return self._end
        most = self._bounds[start - self._first] + _MOST_VALUES
        events = int(np.searchsorted(self._bounds, most, side="right")) - 1
        return max(self._first + events, start + 1)

    def take(self, start: int, stop: int) -> Column:
        return self._run.part(start - self._first, stop - self._first)


def steps(leaves: Mapping[str, Leaf], entries: int) -> Iterator[tuple[range, dict[str, Column]]]:
    """Each step's entries, and its values by name."""
    streams = {name: _Stream(leaf) for name, leaf in leaves.items()} if entries else {}
    start = 0
    while start < entries:
        stop = min(entries, start + _MOST_VALUES, *(x.reach(start) for x in streams.values()))
        yield range(start, stop), {name: x.take(start, stop) for name, x in streams.items()}
        start = stop


def _not_one_number(title: str, members: Sequence[str]) -> InputError:
    return InputError(f"{title} is an object; name one of its members, {listing(members, 8)}")


def _fields(array: Any) -> list[str]:
    return list(array.dtype.names or () if isinstance(array, np.ndarray) else array.fields)


def _column(array: Any, members: Sequence[str], title: str) -> Column:
    for member in members:
        if member not in _fields(array):
            raise InputError(f"{title} does not exist: the object has no member '{member}'")
        array = array[member]
    if _fields(array):
        raise _not_one_number(title, _fields(array))
    offsets = []
    if not isinstance(array, np.ndarray):
        import awkward as ak

        kind = str(array.type).rpartition(" * ")[2]
        if not kind.startswith(("bool", "int", "uint", "float")) or "option" in str(array.type):
            raise InputError(f"{title} holds {kind}, not numbers")
        while array.ndim > 1:
            offsets.append(offsets_of(ak.to_numpy(ak.num(array, axis=1))))
            array = ak.flatten(array, axis=1)
        array = ak.to_numpy(array)
    while array.ndim > 1:  # of a fixed size, as in x[3]
        offsets.append(np.arange(len(array) + 1) * array.shape[1])
        array = array.reshape(len(array) * array.shape[1], *array.shape[2:])
    if array.dtype.kind not in "biuf":
        raise InputError(f"{title} holds {array.dtype}, not numbers")
    return Column(array, tuple(offsets))
