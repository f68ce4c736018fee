"""A histfactory_dist: its samples and their modifiers."""

import numpy as np

from countsig_hep.core import Floats, Note
from countsig_hep.io.histfactory._conventions import (
    ALPHA,
    CONSTANT_GAMMA,
    FREE_GAMMA,
    GAMMA_SIGMAS,
    LARGEST_NUMBER,
    LEAST_NORM,
    UNIT_GAUSSIAN,
    SizeBudget,
    constrained_gamma,
    gamma_names,
    relative_errors,
)
from countsig_hep.io.histfactory._hs3._binning import Hs3Binning
from countsig_hep.io.histfactory._hs3._choice import channel_name
from countsig_hep.io.histfactory._hs3._entries import JsonEntry
from countsig_hep.io.histfactory._hs3._parameters import Hs3Parameters
from countsig_hep.io.histfactory.description import (
    HistoSys,
    OverallSys,
    RootChannel,
    RootParameter,
    RootSample,
)

_NORM_FACTOR = RootParameter(1.0, -3.0, 5.0)  # ROOT's, for one that the document leaves out
_CONSTRAINT_KEYS = ("constraint_name", "constraint_type", "constraint")
_CONSTRAINT_TYPES = ("Gauss", "Gaussian", "Poisson", "Const", "Lognormal")


class Hs3Channel:
    def __init__(self, entry: JsonEntry, parameters: Hs3Parameters, budget: SizeBudget) -> None:
        kind = entry.text("type")
        if kind != "histfactory_dist":
            raise entry.error(f"it is a {kind:.40}, and only a histfactory_dist can be read")
        entry.allow("type", "axes", "samples", "staterror")
        self.entry = entry
        self.name = channel_name(entry.name)
        self.parameters = parameters
        self.budget = budget
        self.binning = Hs3Binning(entry, budget)
        self.notes: list[Note] = []
        # The samples with a staterror: each with its "data" and that modifier.
        self.simulated: list[tuple[RootSample, JsonEntry, JsonEntry]] = []

    def read(self, data: JsonEntry | None) -> RootChannel:
        entries = self.entry.children("samples", "sample")
        if len({entry.name for entry in entries}) < len(entries):
            raise self.entry.error("two of its samples have the same name")
        if not entries:
            raise self.entry.error("it has no samples")
        samples = [self._sample(entry) for entry in entries]
        if self.simulated:
            self._constrain_statistics()
        counts = self.binning.counts(data) if data else None
        edges, *further = self.binning.edges.values()
        return RootChannel(self.name, samples, counts, None if further else edges)

    def _sample(self, entry: JsonEntry) -> RootSample:
        entry.allow("data", "modifiers")
        self.budget.add_modifier()  # A sample takes as much memory.
        data = entry.child("data")
        data.allow("contents", "errors")
        sample = RootSample(entry.name, self.binning.contents(data))
        for modifier in entry.children("modifiers", "modifier"):
            self.budget.add_modifier()
            kind = modifier.text("type")
            if kind == "normfactor":
                sample.factors.append(self._norm_factor(modifier))
            elif kind == "normsys":
                sample.norms.append(self._overall_sys(modifier))
            elif kind == "histosys":
                sample.shapes.append(self._histo_sys(modifier))
            elif kind in ("shapesys", "shapefactor"):
                sample.bin_factors.append(self._shape_sys(modifier, data))
            elif kind == "staterror":
                if not (self.simulated and self.simulated[-1][0] is sample):
                    self.simulated.append((sample, data, modifier))
            elif kind == "custom":
                function = self.parameters.functions.get(modifier.name)
                formula = function.fields.get("expression") if function else None
                what = f"the formula {formula!r:.100}" if formula else "a function"
                raise modifier.error(f"this custom modifier is {what}, which pyhf cannot express")
            else:
                raise modifier.error(f"the type {kind!r:.40} is unknown")
        _require_single_use(sample, entry)
        return sample

    def _norm_factor(self, modifier: JsonEntry) -> str:
        modifier.allow("type", "parameter", *_CONSTRAINT_KEYS)
        name = modifier.text("parameter", "") or modifier.name
        self.parameters.declare(name, _NORM_FACTOR, modifier)
        if constraint := _constraint(modifier, ""):
            if constraint in _CONSTRAINT_TYPES:
                raise modifier.error("the constraint of a normfactor must name a distribution")
            self.parameters.constrain_by_name(name, constraint, modifier)
        return name

    def _alpha(self, modifier: JsonEntry, codes: tuple[int, ...]) -> str:
        """Declare the parameter of a variation, whose interpolation must have one of the codes."""
        modifier.allow("type", "parameter", "data", "interpolation", *_CONSTRAINT_KEYS)
        modifier.child("data").allow("lo", "hi")
        code = modifier.value("interpolation", codes[0])
        if code not in codes:
            raise modifier.error(
                f"its interpolation is {code!r:.60}, and only ROOT's default, {codes[0]}, is read"
            )
        name = modifier.text("parameter", "") or f"alpha_{modifier.name}"
        self.parameters.declare(name, ALPHA, modifier)
        constraint = _constraint(modifier, "Gauss")
        if constraint in ("Gauss", "Gaussian"):
            self.parameters.constrain_by_convention(name, UNIT_GAUSSIAN, modifier)
        elif constraint in _CONSTRAINT_TYPES:
            raise modifier.error(f"its constraint is {constraint}, which pyhf cannot express")
        else:
            self.parameters.constrain_by_name(name, constraint, modifier)
        return name

    def _overall_sys(self, modifier: JsonEntry) -> OverallSys:
        name = self._alpha(modifier, (4, 5))
        low, high = (modifier.child("data").number(side) for side in ("lo", "hi"))
        # ROOT raises a negative factor to nearly 0 when it imports code 4, but not code 5.
        if min(low, high) < 0 and modifier.value("interpolation", 4) != 4:
            raise modifier.error("a negative factor cannot be interpolated")
        return OverallSys(name, max(low, LEAST_NORM), max(high, LEAST_NORM))

    def _histo_sys(self, modifier: JsonEntry) -> HistoSys:
        name = self._alpha(modifier, (4,))
        low, high = (modifier.child("data").child(side) for side in ("lo", "hi"))
        for side in (low, high):
            side.allow("contents", "errors")
        return HistoSys(name, self.binning.contents(low), self.binning.contents(high))

    def _gamma_names(self, modifier: JsonEntry, stem: str) -> list[str]:
        self.budget.add_bin_parameters(self.binning.size)
        names = modifier.texts("parameters") or gamma_names(stem, [self.binning.size])
        if len(names) != self.binning.size:
            raise modifier.error(f"it has {len(names)} parameters for {self.binning.size} bins")
        if "parameters" not in modifier and names[0] not in self.parameters.values:
            return gamma_names(stem, self.binning.shape)
        return names

    def _shape_sys(self, modifier: JsonEntry, sample_data: JsonEntry) -> list[str]:
        modifier.allow("type", "parameters", "data", "constraint", "constraint_type")
        names = self._gamma_names(modifier, modifier.name)
        data = modifier.child("data", optional=True)
        data.allow("vals")
        is_factor = modifier.text("type") == "shapefactor"
        if is_factor and "vals" not in data:
            sigmas = np.zeros(len(names))
        else:
            sigmas = self.binning.stored(data, "vals")

        if sigmas.any():
            self._note_absolute_errors(modifier, names, sigmas, sample_data)
            self._declare_gammas(names, sigmas, _constraint(modifier, "Gauss"), 0.0, modifier)
        else:
            # ROOT writes a ShapeFactor so, and the parameters tell it from a ShapeSys of no width.
            for name in names:
                floats = is_factor or self.parameters.floats(name)
                self.parameters.declare(name, FREE_GAMMA if floats else CONSTANT_GAMMA, modifier)
        return names

    def _note_absolute_errors(
        self, modifier: JsonEntry, names: list[str], sigmas: Floats, sample_data: JsonEntry
    ) -> None:
        """Some converters from pyhf write absolute errors. The gammas' ranges give that away."""
        implied = np.array([self._width_by_range(name) for name in names])[sigmas > 0]
        absolute = relative_errors(sigmas**2, sample_data.numbers("contents"))[sigmas > 0]
        if np.allclose(implied, absolute) and not np.allclose(implied, sigmas[sigmas > 0]):
            text = (
                f"The shapesys '{modifier.name}' of '{self.name}' was read as relative errors of "
                f"up to {sigmas.max():.0%}, as ROOT does. The ranges of its parameters suggest "
                f"that they were meant as events; if so, divide them by the sample's yields."
            )
            self.notes.append(Note("hs3_absolute_errors", text))

    def _width_by_range(self, name: str) -> float:
        """The relative error from which HistFactory would have set the range of this gamma."""
        axis = self.parameters.ranges.get(name)
        return (axis.bound("max", np.inf) - 1) / GAMMA_SIGMAS if axis else np.inf

    def _constrain_statistics(self) -> None:
        config = self.entry.child("staterror", optional=True)
        config.allow("relThreshold", "constraint_type", "constraint")
        first = self.simulated[0][2]
        names = self._gamma_names(first, f"stat_{self.name}")
        default = _constraint(config, "Poisson")
        kind = _constraint(first, default)
        # ROOT pairs the errors with the gammas by their places in the file, in 2D as well.
        totals = np.zeros(len(names))
        variances = np.zeros(len(names))
        for sample, data, modifier in self.simulated:
            modifier.allow("type", "parameters", "constraint", "constraint_type")
            if modifier.texts("parameters") not in ([], names):
                raise modifier.error("its parameters differ from those of the channel's first one")
            if _constraint(modifier, default) != kind:
                raise modifier.error("its constraint differs from that of the channel's first one")
            contents = data.numbers("contents")
            totals += contents
            has_errors = "errors" in data
            variances += data.numbers("errors", len(names)) ** 2 if has_errors else np.abs(contents)
            sample.bin_factors.append(names)
        sigmas = relative_errors(variances, totals)
        # The errors are rounded to seven digits, but the ranges that came from them are not.
        implied = np.array([self._width_by_range(name) for name in names])
        is_better = np.isclose(implied, sigmas, rtol=2e-6, atol=0)
        if len(self.binning.shape) > 1:
            # The error of a gamma that is paired with an empty bin is lost altogether.
            is_better |= (totals <= 0) & [self.parameters.floats(name) for name in names]
        sigmas = np.where(is_better, implied, sigmas)
        self._declare_gammas(names, sigmas, kind, config.number("relThreshold", 0.0), first)

    def _declare_gammas(
        self, names: list[str], sigmas: Floats, kind: str, threshold: float, modifier: JsonEntry
    ) -> None:
        if kind not in ("Gauss", "Gaussian", "Poisson", "Const"):
            raise modifier.error(f"its constraint is {kind!r:.60}, which pyhf cannot express")
        if not (sigmas < LARGEST_NUMBER).all():
            raise modifier.error("the relative error of a bin is not finite")
        for name, sigma in zip(names, sigmas.tolist(), strict=True):
            gamma, term = constrained_gamma(sigma * (kind != "Const"), kind == "Poisson", threshold)
            self.parameters.declare(name, gamma, modifier)
            if term:
                self.parameters.constrain_by_convention(name, term, modifier)


def _constraint(entry: JsonEntry, default: str) -> str:
    """A type, or the name of a distribution. The key has changed with ROOT's versions."""
    return next((entry.text(key) for key in _CONSTRAINT_KEYS if key in entry), default)


def _require_single_use(sample: RootSample, entry: JsonEntry) -> None:
    norms = [each.parameter for each in sample.norms]
    shapes = [each.parameter for each in sample.shapes]
    for names in (sample.factors, norms, shapes, [each[0] for each in sample.bin_factors]):
        seen = set()
        for name in names:
            if name in seen:
                raise entry.error(
                    f"two modifiers of one type have the parameter '{name}', which pyhf cannot "
                    f"express"
                )
            seen.add(name)
