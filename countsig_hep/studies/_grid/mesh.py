"""Triangles over points in a plane, and the outline of the area where a field is positive."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from countsig_hep.core import Bools, Floats, Ints

# A triangle on the border with a wider angle than this joins points that are no neighbours.
_SLIVER_COSINE = np.cos(np.radians(140))
# A place on an outline: (i, i) is the node i, and (i, j) the zero between i, inside, and j.
_Place = tuple[int, int]


@dataclass(frozen=True)
class Mesh:
    """`nodes` is [node, axis], and `triangles` has three nodes each, anticlockwise."""

    nodes: Floats
    triangles: Ints

    @classmethod
    def over(cls, points: Floats) -> "Mesh":
        """The Delaunay triangles, without the slivers that span a dent in the border."""
        mesh = cls(points, spatial.Delaunay(points).simplices.astype(np.int64))
        while (sliver := mesh._sliver()) is not None:
            mesh = cls(points, np.delete(mesh.triangles, sliver, axis=0))
        return mesh

    @cached_property
    def sides(self) -> Ints:
        """The two ends of each side; the triangle t has the rows 3t to 3t + 2."""
        return self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)

    @cached_property
    def _edges(self) -> tuple[Ints, Ints]:
        """A side that stands for each edge, and the edge of each side."""
        keys = self.sides.min(axis=1) * len(self.nodes) + self.sides.max(axis=1)
        _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
        return first, edge

    @cached_property
    def on_border(self) -> Bools:
        """For each side, whether no other triangle shares it."""
        edge = self._edges[1]
        alone: Bools = np.bincount(edge)[edge] == 1
        return alone

    def _sliver(self) -> int | None:
        border = np.flatnonzero(self.on_border)
        apex = self.triangles[:, [2, 0, 1]].ravel()[border]
        arms = self.nodes[self.sides[border]] - self.nodes[apex, None]
        arms /= np.linalg.norm(arms, axis=2, keepdims=True)
        flat = (arms[:, 0] * arms[:, 1]).sum(axis=1) < _SLIVER_COSINE
        # With its apex on the border too, the triangle is all that holds the mesh together.
        removable = border[flat & ~np.isin(apex, self.sides[border])]
        return int(removable[0]) // 3 if removable.size else None

    def refined(self, values: Floats) -> tuple["Mesh", Floats]:
        """Each triangle cut in four, and `values` interpolated linearly. Old nodes come first."""
        first, edge = self._edges
        ends = self.sides[first]
        a, b, c = self.triangles.T
        ab, bc, ca = (len(self.nodes) + edge).reshape(-1, 3).T
        quarters = np.hstack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).T
        nodes = np.concatenate([self.nodes, self.nodes[ends].mean(axis=1)])
        values = np.concatenate([values, values[ends].mean(axis=1)])
        return Mesh(nodes, quarters), values

    def regions(self, inside: Bools) -> Ints:
        """A number for each node, which it shares with all that it reaches on its own side."""
        start, end = self.sides[inside[self.sides[:, 0]] == inside[self.sides[:, 1]]].T
        links = sparse.coo_matrix((np.ones(start.size), (start, end)), (inside.size,) * 2)
        numbers: Ints = sparse.csgraph.connected_components(links, directed=False)[1]
        return numbers

    def outline(self, field: Floats) -> tuple[list[Floats], list[Floats]]:
        """The lines on which `field` is 0, and the rings that they form with the mesh's border.

        Both have the positive values on their left. A closed one ends on its first vertex.
        """
        inside = field > 0
        crossings = self._crossings(inside)

        def vertices(path: list[_Place]) -> Floats:
            i, j = np.array(path).T
            share = field[i] / np.where(i == j, np.inf, field[i] - field[j])
            found: Floats = self.nodes[i] + share[:, None] * (self.nodes[j] - self.nodes[i])
            return found

        lines = _paths(crossings)
        rings = _paths(crossings | self._border_steps(inside))
        return list(map(vertices, lines)), list(map(vertices, rings))

    def _crossings(self, inside: Bools) -> dict[_Place, _Place]:
        """A step through each triangle that has corners on both sides."""
        starts_inside, ends_inside = inside[self.sides].T
        leaving = self.sides[starts_inside & ~ends_inside].tolist()
        entering = self.sides[~starts_inside & ends_inside].tolist()
        return {(i, j): (n, m) for (i, j), (m, n) in zip(leaving, entering, strict=True)}

    def _border_steps(self, inside: Bools) -> dict[_Place, _Place]:
        """A step along the inside part of each side on the border."""
        steps = {}
        for i, j in self.sides[self.on_border].tolist():
            if inside[i] or inside[j]:
                start = (i, i) if inside[i] else (j, i)
                end = (j, j) if inside[j] else (i, j)
                steps[start] = end
        return steps


def _paths(steps: dict[_Place, _Place]) -> list[list[_Place]]:
    """The steps joined end to end: first the open paths, and then the closed ones."""
    unused = dict(steps)
    open_starts = sorted(steps.keys() - set(steps.values()))
    paths = []
    for start in [*open_starts, *steps]:
        path = [start]
        while path[-1] in unused:
            path.append(unused.pop(path[-1]))
        if len(path) > 1:
            paths.append(path)
    return paths
