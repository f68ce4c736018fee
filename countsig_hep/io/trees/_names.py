"""What a name in an expression stands for in a tree.

As in TTree::Draw, a branch or a leaf comes first, then an alias, then the same in the tree's
friends, and last a constant. A name that could be either of two members is refused.
"""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from countsig_hep.core import InputError, listing, nearest
from countsig_hep.io._opening import URL, opened
from countsig_hep.io.trees._columns import Column
from countsig_hep.io.trees._evaluation import Events
from countsig_hep.io.trees._expressions import Expression
from countsig_hep.io.trees._leaves import ArrayLeaf, BranchLeaf, FieldLeaf, Leaf, steps
from countsig_hep.io.trees._syntax import Syntax

_CONSTANTS = {
    "pi": np.pi,
    **dict.fromkeys(("true", "True", "kTRUE"), True),
    **dict.fromkeys(("false", "False", "kFALSE"), False),
}
_COUNTERS = ("Entry$", "Entries$")


class Tree:
    """A TTree or an RNTuple. The files of its friends stay open until `files` is closed."""

    def __init__(self, tree: Any, path: str, key: str, files: contextlib.ExitStack) -> None:
        self._tree, self._path, self._key, self._files = tree, path, key, files
        self.source, self.entries = f"{path}:{key}", int(tree.num_entries)
        self._is_ntuple = hasattr(tree, "cluster_summaries")
        # What SetWeight has set.
        self.weight = 1.0 if self._is_ntuple else float(tree.member("fWeight"))
        self._aliases: dict[str, str] = {} if self._is_ntuple else tree.aliases
        # By full name, as in mu.pt: the branch and its members. Then the full names by short ones.
        self._full: dict[str, tuple[Any, tuple[str, ...]]] = {}
        self._short: dict[str, list[str]] = {}
        if self._is_ntuple:
            # Some versions of uproot put the items of a list under "_0".
            keys = tree.keys()
            self._full = {key.replace("._0.", "."): (key, ()) for key in keys}
        else:
            self._list(tree.branches, "", "")

    def _list(self, branches: Iterable[Any], parent: str, parents_full_name: str) -> None:
        for branch in branches:
            own = re.sub(r"\[.*", "", branch.name).rstrip(".")
            # The name of a member may or may not repeat its parent's.
            full = f"{parents_full_name}.{own.removeprefix(parent + '.')}" if parent else own
            self._full.setdefault(full, (branch, ()))
            self._short.setdefault(own, []).append(full)
            leaves = [str(leaf.member("fName")) for leaf in branch.member("fLeaves")]
            for leaf in leaves if branch.classname == "TBranch" else ():
                if len(leaves) > 1 or leaf != own:
                    members = (leaf,) if len(leaves) > 1 else ()
                    self._full.setdefault(f"{full}.{leaf}", (branch, members))
                    self._short.setdefault(leaf, []).append(f"{full}.{leaf}")
            self._list(branch.branches, own, full)

    @property
    def names(self) -> list[str]:
        return [*self._full, *self._aliases]

    def find(self, name: str, entries: int) -> Leaf | Expression | None:
        """In this tree alone. A leaf must have values for that many `entries`."""
        candidates = [name] if name in self._full else self._short.get(name, [])
        if len(candidates) > 1:
            raise InputError(
                f"'{name}' is ambiguous in {self.source}; write one of {listing(candidates)}"
            )
        if not candidates and name in self._aliases:
            return Expression(self._aliases[name], f"alias {name} =")
        title = f"the branch '{name}' of {self.source}"
        if self._is_ntuple:
            return FieldLeaf(self._tree, self._full[name][0], name, title) if candidates else None
        if not (place := self._full[candidates[0]] if candidates else self._unsplit(name)):
            return None
        leaf = BranchLeaf(*place, title, remote=bool(URL.match(self._path)))
        leaf.check(entries)
        return leaf

    def _unsplit(self, name: str) -> tuple[Any, tuple[str, ...]] | None:
        """A member of an object that is stored whole, so that it has no branch of its own."""
        parts = name.split(".")
        for end in range(len(parts) - 1, 0, -1):
            branch, _ = self._full.get(".".join(parts[:end]), (None, ()))
            if branch is not None and type(branch.interpretation).__name__ in (
                "AsObjects",
                "AsStridedObjects",
                "AsJagged",
            ):
                return branch, tuple(parts[end:])
        return None

    def family(self) -> Iterator[tuple[str, "Tree"]]:
        """This tree and then its friends, each with the prefix that its branches may carry."""
        yield str(self._tree.name), self
        seen, queue = {self._identity}, [self]
        for tree in queue:
            for alias, path, key in tree._friends:
                friend = tree._friend(path, key)
                for prefix in dict.fromkeys((alias, str(friend._tree.name))):
                    yield prefix, friend
                if friend._identity not in seen:
                    seen.add(friend._identity)
                    queue.append(friend)

    @property
    def _identity(self) -> tuple[str, str]:
        return os.path.realpath(self._path), self._key

    def _open(self, path: str) -> Any:
        # By default, uproot skips the part of a tree that lists its friends.
        return self._files.enter_context(opened(path, minimal_ttree_metadata=False))

    @cached_property
    def _friends(self) -> list[tuple[str, str, str]]:
        """The alias, the file and the key of each."""
        if self._is_ntuple:
            return []
        try:
            listed = self._open(self._path)[self._key].member("fFriends", none_if_missing=True)
        except Exception as error:  # That part may hold any object of the user's.
            raise InputError(f"uproot cannot read whether {self.source} has friends") from error
        return [
            (str(each.member("fName")), str(each.member("fTitle")), str(each.member("fTreeName")))
            for each in listed or ()
        ]

    def _friend(self, stored_path: str, key: str) -> "Tree":
        what = f"the friend '{key}' of {self.source}"
        path = self._friends_file(stored_path, what)
        directory = self._open(path)
        beside = f"{self._key.rpartition('/')[0]}/{key}"
        found = next((each for each in (key, beside) if each in directory), None)
        if found is None or not hasattr(tree := directory[found], "branches"):
            raise InputError(f"{what} is no tree in {path}")
        if tree.member("fTreeIndex", none_if_missing=True) is not None:
            raise InputError(f"{what} is matched by an index (BuildIndex), which is not supported")
        return Tree(tree, path, found, self._files)

    def _friends_file(self, stored: str, what: str) -> str:
        if not stored:
            return self._path
        if URL.match(stored) or URL.match(self._path):
            # The content of a file must not decide which servers are contacted.
            raise InputError(f"{what} is in {stored}; a friend in another file must be local")
        # Jobs give their files the same names, so the one beside the tree comes before ROOT's
        # choice, which is relative to the working directory.
        folder = os.path.dirname(os.path.expanduser(self._path))
        places = (
            os.path.join(folder, stored),
            stored,
            os.path.join(folder, os.path.basename(stored)),
        )
        for path in places:
            if os.path.isfile(path):
                return path
        raise InputError(f"{what} is in {stored}, which does not exist")


def is_event_array(given: Any) -> bool:
    """Whether it is an awkward array of records, such as `tree.arrays()`."""
    return hasattr(type(given), "layout") and hasattr(given, "ndim") and bool(given.fields)


class EventArray:
    """An awkward array with a record for each event, which serves as a tree."""

    weight = 1.0

    def __init__(self, array: Any, source: str) -> None:
        self.source = source
        self.entries = len(array)
        self._array = array
        self._paths = {".".join(path): path for path in _field_paths(array)}

    @property
    def names(self) -> list[str]:
        return list(self._paths)

    def find(self, name: str, _entries: int) -> Leaf | None:
        if name not in self._paths:
            return None
        return ArrayLeaf(self._array[self._paths[name]], f"the field '{name}' of {self.source}")

    def family(self) -> Iterator[tuple[str, "EventArray"]]:
        yield "", self


def _field_paths(array: Any) -> Iterator[tuple[str, ...]]:
    for name in array.fields:
        yield (name,)
        for path in _field_paths(array[name]):
            yield (name, *path)


class Scope:
    """The names that some expressions need, found in a tree."""

    def __init__(self, tree: Tree | EventArray, expressions: Iterable[Expression]) -> None:
        self._tree = tree
        self.leaves: dict[str, Leaf] = {}
        self._aliases: dict[str, Syntax] = {}
        self._others: set[str] = set()
        for expression in expressions:
            self._add(expression, ())

    def _add(self, expression: Expression, within: tuple[str, ...]) -> None:
        for name in sorted(expression.syntax.names):
            if name in within:
                raise InputError(f"the alias '{name}' of {self._tree.source} refers to itself")
            if name in self.leaves or name in self._aliases or name in self._others:
                continue
            found = None if name in _COUNTERS else self._find(name)
            if found is None:
                self._others.add(name)
            elif isinstance(found, Expression):
                self._add(found, (*within, name))
                self._aliases[name] = found.syntax
            else:
                self.leaves[name] = found

    def _find(self, name: str) -> Leaf | Expression | None:
        """None for a constant."""
        known: dict[str, None] = {}
        for prefix, tree in self._family(name):
            for each in dict.fromkeys((name, name.removeprefix(f"{prefix}."))):
                if (found := tree.find(each, self._tree.entries)) is not None:
                    return found
            known |= dict.fromkeys(tree.names)
        if name not in _CONSTANTS:
            raise InputError(f"{self._tree.source} has no branch '{name}'; {nearest(name, known)}")
        return None

    def _family(self, name: str) -> Iterator[tuple[str, Tree | EventArray]]:
        try:
            yield from self._tree.family()
        except InputError as error:
            # A friend that is out of reach does not stand in the way of pi.
            if name not in _CONSTANTS:
                raise InputError(
                    f"{self._tree.source} has no branch '{name}' of its own "
                    f"({nearest(name, self._tree.names)}), and {error}"
                ) from None

    def events(self) -> Iterator[Events]:
        for entries, columns in steps(self.leaves, self._tree.entries):
            for name in self._others:
                if name == "Entry$":
                    columns[name] = Column(np.arange(entries.start, entries.stop, dtype=np.float64))
                else:
                    columns[name] = Column(np.asarray(_CONSTANTS.get(name, self._tree.entries)))
            yield Events(len(entries), columns, self._aliases)
