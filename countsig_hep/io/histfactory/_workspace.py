"""From the description of a HistFactory model to a pyhf workspace in ROOT's dialect."""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Bools, Floats, InputError, Note, Spec, listing
from countsig_hep.io._open_bounds import finite_bounds
from countsig_hep.io.histfactory._bin_factors import BinFactors, collect_bin_factors
from countsig_hep.io.histfactory._conventions import LEAST_NORM
from countsig_hep.io.histfactory.description import (
    GaussianTerm,
    PoissonTerm,
    RootChannel,
    RootModel,
    RootSample,
)
from countsig_hep.io.workspace.dialects import ROOT, Dialect

# The only name under which pyhf has a Gaussian factor.
LUMI = "lumi"
# A variation is taken this many sigmas out, to see whether the floor matters.
_PROBED_SIGMAS = 2
# A parameter that starts more sigmas than this from the centre of its constraint was moved.
_SAME_START = 1e-3


def workspace_spec(model: RootModel, poi: str | None = None) -> tuple[Spec, list[Note]]:
    """The specification and the warnings. `poi` is the parameter that the user has chosen."""
    builder = _WorkspaceBuilder(model, poi or next(iter(model.pois), ""))
    notes = list(model.notes)
    if len(model.pois) > 1 and poi is None:
        text = (
            f"The model has several parameters of interest. '{model.pois[0]}' is tested, and "
            f"{listing(model.pois[1:])} float unless they are constant; choose with --poi or "
            f"poi_name."
        )
        notes.append(Note("several_pois", text))
    if moved := _off_centre(model, builder.poi):
        text = (
            f"The file has {listing(moved)} away from the centre of the constraint, as after a "
            f"fit. Observed results do not depend on that. But the stored values, those of free "
            f"factors too, count as nominal: in pre-fit yields, expected and blind results, and "
            f"--fix. For the usual ones, load the nominal snapshot in ROOT and save the file again."
        )
        notes.append(Note("stored_fit", text))
    return builder.spec(), notes


def _off_centre(model: RootModel, poi: str) -> list[str]:
    """The floating parameters that do not start where their constraints are largest."""
    moved = []
    for name, term in model.constraints.items():
        parameter = model.parameters.get(name)
        if parameter is None or parameter.constant or name == poi:
            continue
        if isinstance(term, PoissonTerm):
            gap = parameter.value * term.tau - term.observed
            sigma = abs(term.tau) ** 0.5
        else:
            gap = parameter.value - term.observed
            sigma = term.sigma
        if abs(gap) > _SAME_START * sigma:
            moved.append(name)
    return moved


class _WorkspaceBuilder:
    def __init__(self, model: RootModel, poi: str) -> None:
        self.model = model
        self.poi = poi
        self.bin_factors = collect_bin_factors(model)
        self.settings: dict[str, Spec] = {}
        self.kinds: dict[str, str] = {}  # how each of ROOT's single parameters acts
        self.lumi: str | None = None  # ROOT's name for it
        self.dialect = Dialect(tool=ROOT)
        self.floored: dict[str, None] = {}  # the variations that reach the floor

    def spec(self) -> Spec:
        channels = [self._channel(channel) for channel in self.model.channels]
        counts = {channel.name: channel.counts for channel in self.model.channels}
        for factors in self.bin_factors.values():
            self.settings[factors.name] = factors.setting()
            if factors.in_channel:
                channels.append(self._constraint_channel(factors))
                counts[channels[-1]["name"]] = factors.terms[0]
            elif factors.constraint is GaussianTerm:
                self._keep_floating(factors)
        for name in self.kinds.keys() & {name for names in self.bin_factors for name in names}:
            if not self.model.parameters[name].constant:
                raise InputError(
                    f"'{name}' acts on single bins and on whole samples alike, which pyhf cannot "
                    f"express"
                )
        self._note_losses()

        poi = LUMI if self.poi == self.lumi else self.poi
        config = {"poi": poi, "parameters": list(self.settings.values())}
        spec: Spec = {
            "version": "1.0.0",
            "channels": channels,
            "measurements": [{"name": self.model.name, "config": config}],
        }
        if all(each is not None for each in counts.values()):
            spec["observations"] = [
                {"name": name, "data": np.asarray(data).tolist()} for name, data in counts.items()
            ]
        return self.dialect.added_to(spec)

    def _channel(self, channel: RootChannel) -> Spec:
        if channel.edges is not None:
            self.dialect.edges[channel.name] = np.asarray(channel.edges).tolist()
        samples = [piece for each in channel.samples for piece in self._pieces(channel.name, each)]
        return {"name": channel.name, "samples": samples}

    def _pieces(self, channel: str, sample: RootSample) -> list[Spec]:
        """The sample, split by which of its shared Poisson factors are constant in a bin."""
        factors = [self.bin_factors[tuple(names)] for names in sample.bin_factors]
        splitting = [each for each in factors if each.splits]
        everywhere = np.ones(len(sample.nominal), dtype=bool)
        floating = np.array([each.floating for each in splitting] or [everywhere])
        patterns = np.unique(floating, axis=1).T[::-1]
        pieces = []
        for number, pattern in enumerate(patterns):
            name = f"{sample.name} ({number + 1})" if number else sample.name
            held = [each for each, floats in zip(splitting, pattern, strict=False) if not floats]
            scale = (floating == pattern[:, None]).all(axis=0) * 1.0
            scale *= np.prod([each.values for each in held], axis=0)
            acting = [each for each in factors if not any(each is other for other in held)]
            pieces.append(self._sample(name, sample, scale, acting))
            if sample.shapes and not sample.floored:
                self.dialect.samples.setdefault(channel, {})[name] = {"plain": True}
            if number:
                self.dialect.pieces.setdefault(channel, {})[name] = sample.name
        return pieces

    def _sample(
        self, name: str, sample: RootSample, scale: Floats, bin_factors: Sequence[BinFactors]
    ) -> Spec:
        nominal = scale * sample.nominal
        modifiers = [self._factor(factor) for factor in sample.factors]
        for parameter, low, high in sample.norms:
            ends = {"hi": high or LEAST_NORM, "lo": low or LEAST_NORM}
            modifiers.append(self._variation(parameter, "normsys", ends))
        for parameter, down, up in sample.shapes:
            sides = {"hi_data": (scale * up).tolist(), "lo_data": (scale * down).tolist()}
            modifiers.append(self._variation(parameter, "histosys", sides))
            if sample.floored and _goes_negative(sample.nominal, down, up).any():
                self.floored[parameter] = None
        modifiers += [factors.modifier(nominal) for factors in bin_factors]
        return {"name": name, "data": nominal.tolist(), "modifiers": modifiers}

    def _declare(self, name: str, kind: str) -> Spec:
        """The setting of one of ROOT's single parameters."""
        if self.kinds.setdefault(name, kind) != kind:
            raise InputError(
                f"the parameter '{name}' is a factor and a variation's parameter at once, which "
                f"pyhf cannot express"
            )
        value, low, high, constant = self.model.parameters[name]
        # RooStats lets the tested parameter float, however it was stored.
        fixed = (constant or low == high) and name != self.poi
        if fixed or low == high:
            low, high = min(low, value - 1), max(high, value + 1)
        setting: Spec = {
            "name": name,
            "inits": [value],
            "bounds": [finite_bounds(low, high, value)],
        }
        return setting | ({"fixed": True} if fixed else {})

    def _gaussian_term(self, name: str, setting: Spec) -> GaussianTerm | None:
        term = self.model.constraints.get(name)
        if term is None or (isinstance(term, GaussianTerm) and term.sigma > 0):
            return term
        if setting.get("fixed"):
            return None
        raise InputError(
            f"the constraint on '{name}' is not a Gaussian of some width, which pyhf cannot express"
        )

    def _factor(self, name: str) -> Spec:
        setting = self._declare(name, "factor")
        term = self._gaussian_term(name, setting)
        if term is None or setting.get("fixed"):
            self.settings[name] = setting
            return {"name": name, "type": "normfactor", "data": None}
        if self.lumi not in (None, name) or (name != LUMI and LUMI in self.model.parameters):
            raise InputError(
                f"the factor '{name}' has a Gaussian constraint, but pyhf has only one such "
                f"factor, 'lumi', and '{self.lumi or LUMI}' has taken it"
            )
        self.lumi = name
        constraint = {"name": LUMI, "auxdata": [term.observed], "sigmas": [term.sigma]}
        self.settings[LUMI] = setting | constraint
        return {"name": LUMI, "type": "lumi", "data": None}

    def _variation(self, name: str, kind: str, data: Spec) -> Spec:
        if self.kinds.get(name) != "variation":
            setting = self.settings[name] = self._declare(name, "variation")
            term = self._gaussian_term(name, setting)
            if term and term.observed:
                setting["auxdata"] = [term.observed]
            if term and term.sigma != 1:
                self.dialect.parameters[name] = {"sigmas": [term.sigma]}
            elif term is None and not setting.get("fixed"):
                self.dialect.parameters[name] = {"paramset_type": "unconstrained", "auxdata": None}
        return {"name": name, "type": kind, "data": data}

    def _constraint_channel(self, factors: BinFactors) -> Spec:
        name = f"{factors.name}_constraint"
        while any(name == channel.name for channel in self.model.channels):
            name += "_"
        self.dialect.constraint_channels.append(name)
        # The constant bins' values have gone into their samples.
        setting = self.settings[factors.name]
        setting["inits"] = np.where(factors.floating, factors.values, 1.0).tolist()
        setting["bounds"] = np.where(factors.floating[:, None], factors.bounds, [0.1, 10]).tolist()
        if len(factors.channels) == 1:
            rule = {"fixed": (~factors.floating).tolist(), "auxdata": factors.terms[0].tolist()}
            self.dialect.folded[name] = rule
        tau = factors.terms[1]
        sample = {"name": "constraint", "data": tau.tolist(), "modifiers": [factors.modifier(tau)]}
        return {"name": name, "samples": [sample]}

    def _keep_floating(self, factors: BinFactors) -> None:
        """pyhf holds a staterror where its samples are not positive, but variations may fill it."""
        total = np.sum([sample.nominal for _, sample in factors.users], axis=0)
        if np.any(factors.floating & (total <= 0)):
            self.dialect.parameters[factors.name] = {"fixed": (~factors.floating).tolist()}

    def _note_losses(self) -> None:
        losses = []
        if self.floored:
            text = (
                f"ROOT stops a morphed sample at zero and pyhf does not, so the JSON is "
                f"approximate where a yield goes negative. Within two sigma, that happens for "
                f"{listing(list(self.floored))}."
            )
            losses.append(Note("root_floor", text))
        if names := list(self.dialect.parameters):
            text = (
                f"A pyhf workspace cannot express the constraints that ROOT has on "
                f"{listing(names)}. The JSON gives each variation a unit Gaussian, and fixes the "
                f"factor of an empty bin."
            )
            losses.append(Note("root_constraint", text))
        self.dialect.losses.extend([note.code, str(note)] for note in losses)


def _goes_negative(nominal: Floats, down: Floats, up: Floats) -> Bools:
    least_shift = np.minimum(np.minimum(down, up) - nominal, 0)
    # Between its sides the curve of a one-sided variation dips below the nominal yield.
    is_one_sided = (nominal == 0) & (np.minimum(down, up) == 0) & (down != up)
    return np.asarray((nominal + _PROBED_SIGMAS * least_shift < 0) | is_one_sided)
