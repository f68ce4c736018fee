"""Dialects: where the likelihood of Combine or ROOT is not that of a plain pyhf workspace.

Both tools stop a morphed template at a floor. Combine also joins the two sides of a variation by
its own curves, and has a logarithmic morph. A reader writes the nearest plain workspace, and adds
what that cannot hold under the key "dialect" of the specification. Users never see this key: a
`Workspace` keeps it as an attribute, and `convert` leaves it out.

A dialect is JSON, so that it travels with a grid's points. Its `samples` have a rule for each
channel and sample, with these keys, all optional:

floor         the least content of a bin after the morph, or null for none
renormalised  whether the floored template is scaled back to its total
logarithmic   whether the morphs add to the logarithm; the total is then kept
plain         whether the sample is as in pyhf after all
added         the histosys that are added after the floor
factors       the histosys that stand for a factor 1 + slope x theta on all the rest
nominal       [written, exact]: the data as they stand in the workspace, and before the floor
morphs        by name, [written, terms]: the histosys's [lo_data, hi_data] as they stand, and
              [width, down, up] for each of the shifts that they stand for

The exact numbers serve only while the written ones are unchanged, so edits and patches count.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Floats, Note, Spec

KEY = "dialect"
COMBINE = "Combine"
ROOT = "ROOT"
# Combine joins the two sides of a normalisation within so many sigmas.
COMBINE_NORM_WIDTH = 0.5
# A shift that changes a template's total by a smaller share only moves events between its bins.
_SAME_TOTAL = 1e-6
# A histosys is in proportion to its sample if no bin is further from that than this share.
_IN_PROPORTION = 1e-9


class MorphTerm(NamedTuple):
    """Shifts at -1 and +1 sigma, which pyhf's code4p joins between -`width` and `width`."""

    name: str
    width: float
    down: Floats
    up: Floats


class MorphedSample(NamedTuple):
    """A sample's bins before its factors: the floor of nominal and `terms`, plus the `added`."""

    nominal: Floats
    terms: list[MorphTerm]
    added: list[Spec]  # plain histosys modifiers
    floor: float
    renormalised: bool
    logarithmic: bool
    slopes: dict[str, float]  # by name, of the factors 1 + slope x theta


@dataclass(frozen=True)
class Dialect:
    """What a model's file says beyond a plain workspace. Without a `tool`, there is nothing."""

    tool: str | None = None
    samples: dict[str, dict[str, Spec]] = field(default_factory=dict)
    # The least rate of a bin. Fits keep rates positive instead, which is the same for a POI >= 0.
    bin_floor: float | None = None
    groups: dict[str, list[str]] = field(default_factory=dict)
    # Channels that hold a constraint, and are no regions of the analysis.
    constraint_channels: list[str] = field(default_factory=list)
    # By parameter: what replaces pyhf's demands on it, such as "sigmas"; None removes one.
    parameters: dict[str, Spec] = field(default_factory=dict)
    # For `_folding`: the "fixed" bins and the "auxdata" of a constraint channel, and by channel
    # the samples that are pieces of another.
    folded: dict[str, Spec] = field(default_factory=dict)
    pieces: dict[str, dict[str, str]] = field(default_factory=dict)
    edges: dict[str, list[float]] = field(default_factory=dict)  # of the bins, by channel
    # [code, text] of each warning that holds for the plain workspace.
    losses: list[list[str]] = field(default_factory=list)

    @staticmethod
    def of(spec: Spec) -> "Dialect":
        return Dialect(**spec.get(KEY, {}))

    def added_to(self, spec: Spec) -> Spec:
        return {**spec, KEY: dict(vars(self))} if self.tool else spec

    def loss_notes(self) -> list[Note]:
        return [Note(code, text) for code, text in self.losses]

    def morphed(self, channel: str, sample: Spec) -> MorphedSample | None:
        """None for a sample that is as in pyhf."""
        shapes = [each for each in sample["modifiers"] if each["type"] == "histosys"]
        default: Spec | None = {} if self.tool == ROOT and shapes else None
        rule = self.samples.get(channel, {}).get(sample["name"], default)
        return None if rule is None or rule.get("plain") else _morphed(sample, shapes, rule)

    def demands(self, name: str, of_pyhf: Spec) -> Spec:
        """What a modifier asks of its parameters, in the form of pyhf's `required_parset`."""
        own = self.parameters.get(name)
        if own is None:
            return of_pyhf
        as_tuples = {key: tuple(x) if isinstance(x, list) else x for key, x in own.items()}
        return {key: x for key, x in (of_pyhf | as_tuples).items() if x is not None}

    def renamed(
        self, channels: Mapping[str, str], samples: Mapping[str, str], modifiers: Mapping[str, str]
    ) -> "Dialect":
        """For a workspace in which these were renamed. What was pruned does no harm here."""

        def names(old: list[str], new: Mapping[str, str]) -> list[str]:
            return [new.get(name, name) for name in old]

        def keys(old: Mapping[str, Any], new: Mapping[str, str]) -> dict[str, Any]:
            return dict(zip(names(list(old), new), old.values(), strict=True))

        rules = keys(asdict(self)["samples"], channels)
        for channel, by_sample in rules.items():
            rules[channel] = keys(by_sample, samples)
            for rule in by_sample.values():
                rule["added"] = names(rule.get("added", []), modifiers)
                rule["factors"] = names(rule.get("factors", []), modifiers)
                rule["morphs"] = keys(rule.get("morphs", {}), modifiers)
        return replace(
            self,
            samples=rules,
            groups={group: names(members, modifiers) for group, members in self.groups.items()},
            constraint_channels=names(self.constraint_channels, channels),
            parameters=keys(self.parameters, modifiers),
            folded=keys(self.folded, channels),
            pieces={
                channel: {
                    samples.get(piece, piece): samples.get(whole, whole)
                    for piece, whole in own.items()
                }
                for channel, own in keys(self.pieces, channels).items()
            },
            edges=keys(self.edges, channels),
        )

    def joined(self, other: "Dialect") -> "Dialect":
        """For the combination of two workspaces of one tool."""
        groups = {
            name: list(dict.fromkeys([*self.groups.get(name, ()), *other.groups.get(name, ())]))
            for name in self.groups | other.groups
        }
        samples = {
            name: other.samples.get(name, {}) | self.samples.get(name, {})
            for name in self.samples | other.samples
        }
        return Dialect(
            tool=self.tool,
            samples=samples,
            bin_floor=self.bin_floor or other.bin_floor,
            groups=groups,
            constraint_channels=[*self.constraint_channels, *other.constraint_channels],
            parameters=other.parameters | self.parameters,
            folded=other.folded | self.folded,
            pieces=other.pieces | self.pieces,
            edges=other.edges | self.edges,
            losses=[*self.losses, *other.losses],
        )


PLAIN = Dialect()


def without_dialect(spec: Spec) -> Spec:
    return {key: part for key, part in spec.items() if key != KEY}


def _morphed(sample: Spec, shapes: list[Spec], rule: Spec) -> MorphedSample:
    data = np.array(sample["data"], dtype=np.float64)
    written, exact = rule.get("nominal", (None, None))
    is_unchanged = written is None or np.array_equal(written, data)
    nominal = np.array(exact, dtype=np.float64) if exact and is_unchanged else data
    logarithmic = rule.get("logarithmic", False)
    renormalised = rule.get("renormalised", False)

    floor = rule.get("floor", 0.0)
    floor = -np.inf if floor is None else floor

    factors = set(rule.get("factors", ()))
    after_floor = factors.union(rule.get("added", ()))
    recorded = rule.get("morphs", {}) if is_unchanged else {}
    terms: list[MorphTerm] = []
    added = []
    slopes = {}
    for shape in shapes:
        name = shape["name"]
        if name in factors and (slope := _slope(shape["data"], data)) is not None:
            slopes[name] = slope
            continue
        if name in after_floor or floor == -np.inf:
            added.append(shape)
            continue
        sides = np.array([shape["data"]["lo_data"], shape["data"]["hi_data"]], dtype=np.float64)
        if name in recorded and np.array_equal(recorded[name][0], sides):
            terms += [
                MorphTerm(name, width, *np.array(shifts)) for width, *shifts in recorded[name][1]
            ]
        elif (renormalised or logarithmic) and _changes_total(sides, data):
            # Only an edit does that, and rescaling would undo it.
            added.append(shape)
        else:
            shifts = log_ratios(sides, data) if logarithmic else sides - data
            terms.append(MorphTerm(name, 1.0, *shifts))
    return MorphedSample(nominal, terms, added, floor, renormalised, logarithmic, slopes)


def _slope(sides: Spec, nominal: Floats) -> float | None:
    """That of a histosys which scales all bins alike, unless an edit has made it another."""
    largest = np.abs(nominal).argmax()
    if nominal[largest] == 0:
        return None
    slope = float(sides["hi_data"][largest] / nominal[largest] - 1)
    scaled = np.outer([1 - slope, 1 + slope], nominal)
    gap = np.abs(scaled - [sides["lo_data"], sides["hi_data"]]).max()
    return slope if gap <= _IN_PROPORTION * np.abs(scaled).max() else None


def _changes_total(sides: Floats, nominal: Floats) -> bool:
    change = np.abs(sides.sum(axis=1) - nominal.sum()).max()
    return bool(change > _SAME_TOTAL * np.abs(nominal).sum())


def log_ratios(varied: Floats, nominal: Floats) -> Floats:
    """ln(varied / nominal), which Combine takes for 0 unless both are positive."""
    positive = (varied > 0) & (nominal > 0)
    ratios: Floats = np.log(np.where(positive, varied, 1.0) / np.where(positive, nominal, 1.0))
    return ratios
