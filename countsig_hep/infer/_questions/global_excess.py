"""The global significance: how often any of several signals looks as strong as the best one.

    p = P(the largest r(0) of all signals >= the largest observed | POI = 0)

Only toys give that tail. The method that is chosen is that of the best signal's local Z, which the
global one cannot exceed. So a fragile local Z that falls back to first order takes it along,
and one that is reported in another ensemble has the global one computed there too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from countsig_hep.core import Floats, InputError, Note, Number, Rows, Warned, listing, z_cell
from countsig_hep.fit import FitPair
from countsig_hep.infer._questions.discovery import NO_SIGNAL, Z_ERROR, Discovery, Significance
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.question import Answer, GoodEnough, Question
from countsig_hep.infer._route.rows import doubted, p_cell
from countsig_hep.infer._route.solve import solve_together
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    ASKED,
    ENSEMBLES,
    Choice,
    LargestExcessToys,
    Method,
    PrecisionTarget,
    Side,
    ToySettings,
    error_of,
)


@dataclass(frozen=True, repr=False)
class GlobalSignificance(Warned):
    """The chance `p`, without a signal, that any point's r reaches `r`, the largest observed.

    That is at the `point` whose local significance is `z_local`. `z` is floored at 0, and
    `trials_factor` is `p` over the local p-value. With no excess anywhere, `p` is 1, no toys run
    and there is no trials factor. The value is `fragile` if that of the point is. `ntoys` counts
    the toys that were fitted, and `seed` repeats them.
    """

    point: str
    r: float
    z_local: float
    z: float
    z_error: float
    p: float
    trials_factor: float | None
    ntoys: int
    fragile: bool
    warnings: tuple[Note, ...]
    seed: int | None = None

    def _tables(self) -> list[Rows]:
        if self.r <= 0:
            return [[("global Z", Number(0, "d", remark="(no excess at any point)"))]]
        z = z_cell(self.z, self.z_error)
        if self.fragile and isinstance(z, Number):
            z = replace(z, remark="(fragile)")
        factor = None
        if self.trials_factor is not None:
            factor = Number(float(f"{self.trials_factor:.2g}"), "g")
        rows: Rows = [
            ("largest excess", self.point),
            ("local Z, asymptotic", z_cell(self.r)),
            ("local Z", Number(self.z_local, ".2f")),
            ("global Z", z),
            ("global p", p_cell(self.p, self.z_error)),
            ("trials factor", factor),
        ]
        return [rows]


class GlobalExcess(Question):
    """The value is the signed global Z, among the signal of `local` and the `others`."""

    noun = "global Z"
    side = Side.ABOVE
    # It is fragile if the local Z is, and is not checked by itself.
    is_checked = False

    def __init__(self, local: Discovery, others: list[FitPair]) -> None:
        super().__init__(local.profile, local.methods)
        self._local = local
        self._others = others

    def open_method(self, name: str, settings: ToySettings) -> Method:
        return LargestExcessToys([self.profile.null, *self._others], name, settings)

    def ask(self, method: Method, settings: ToySettings) -> Answer:
        tail = method.tail(NO_SIGNAL, method.observed(NO_SIGNAL), self.side)
        error = error_of(tail.influence(0))
        notes = []
        if np.isinf(error):
            text = (
                "No toy had so large an excess, so the global Z is only a lower limit: use more "
                "toys."
            )
            notes.append(Note("no_toy_in_tail", text))
        target = PrecisionTarget(error, settings.target(Z_ERROR), [tail])
        return Answer(method, tail.z, np.array([error]), [target], notes)

    def answer_by(
        self, name: str, settings: ToySettings, good_enough: GoodEnough | None = None
    ) -> Answer:
        """By toys, and at most the local Z by that method: no set is rarer than its member."""
        ensemble = name if name in ENSEMBLES else "toys"
        if self._others:
            toys = super().answer_by(ensemble, settings, good_enough)
        else:
            toys = self._local.answer_by(ensemble, settings)
        local = self._local.answer_by(name, settings)
        return replace(toys, values=np.minimum(toys.values, local.values))

    def _first_order_apart(self) -> str:
        return f"a local Z of {self.profile.null.r:.3g}"

    @cached_property
    def guarded_part(self) -> Question | None:
        return self

    def caution(self, value: float, first_order: float) -> float:
        return self._local.caution(value, first_order)

    def for_model(self, model: Likelihood) -> Question:
        return self._local.for_model(model)


def global_significance(
    pairs: Mapping[str, FitPair], results: Mapping[str, Significance], settings: ToySettings
) -> GlobalSignificance:
    """From the discovery test of each distinct point, and its result."""
    _require_same_data(pairs)
    name = max(pairs, key=lambda each: pairs[each].r)
    best = pairs[name]
    point = results[name]
    if best.r <= 0:
        text = "No point has an excess, so the global significance is 0, and no toys were run."
        no_excess = (Note("no_excess", text),)
        return GlobalSignificance(name, best.r, point.z, 0.0, 0.0, 1.0, None, 0, False, no_excess)

    others = [pair for pair in pairs.values() if pair is not best]
    local = Discovery(best)
    questions = [local, GlobalExcess(local, others)]
    # The trials factor needs a local value that agrees with toys, which first order need not.
    method = point.method
    if method == "q0" or point.fragile or doubted(point) or not (others or method in ENSEMBLES):
        method = "toys"
    asked = "toys" if point.method == "toys" else "auto"
    at_point, overall = solve_together(questions, asked, settings, Choice(method, ASKED))

    # The two values in the ensemble that is reported, before any fall back to first order.
    if at_point.answer.method.name in ENSEMBLES:
        method = at_point.answer.method.name
    z_point, z_all = (float(each.answer_by(method, settings).values[0]) for each in questions)
    trials_factor = float(np.exp(special.log_ndtr(-z_all) - special.log_ndtr(-z_point)))
    notes = list(overall.answer.notes)
    if others:
        notes += [note for note in at_point.notes if note.code == "too_few_toys"]
    notes += _other_backgrounds(pairs, name)
    if at_point.fragility:
        text = (
            f"The global Z is fragile, because the local one at '{name}' is: see that point's "
            f"warning. The two are {max(z_point, 0):.2f} and {max(z_all, 0):.2f} by "
            f"{METHOD_NAMES[method]}, and the asymptotic local Z is {best.r:.2f}."
        )
        notes.append(Note("fragile", text))
    # The cap matters only if the global toys of the local ensemble gave no result.
    z = float(min(overall.answer.values[0], at_point.answer.values[0]))
    error = float(overall.answer.errors[0])
    return GlobalSignificance(
        point=name,
        r=best.r,
        z_local=max(0.0, float(at_point.answer.values[0])),
        z=max(0.0, z),
        z_error=error,
        p=float(special.ndtr(-z)),
        trials_factor=trials_factor if np.isfinite(error) else None,
        ntoys=overall.answer.method.ntoys,
        fragile=at_point.fragility is not None,
        warnings=tuple(notes),
        seed=settings.seed,
    )


def _require_same_data(pairs: Mapping[str, FitPair]) -> None:
    def channels(name: str) -> dict[str, list[float]]:
        pair = pairs[name]
        return {channel: pair.y[bins].tolist() for channel, bins in pair.model.channels.items()}

    first, *others = pairs
    wanted = channels(first)
    for name in others:
        found = channels(name)
        differing = sorted(x for x in {*wanted, *found} if wanted.get(x) != found.get(x))
        if differing:
            raise InputError(
                f"a global significance needs the same bins and observations at every point, but "
                f"'{first}' and '{name}' differ in the channel {listing(differing)}"
            )


def _other_backgrounds(pairs: Mapping[str, FitPair], best: str) -> list[Note]:
    def background(name: str) -> Floats:
        model = pairs[name].model
        return np.sort(model.rates(model.initial([0.0])).ravel())

    wanted = background(best)
    others = [name for name in pairs if not np.allclose(background(name), wanted)]
    text = (
        f"Without a signal, {listing(others)} expect(s) other yields than '{best}', from which the "
        f"toys are drawn. A global Z needs one background for all points: do not quote this one."
    )
    return [Note("backgrounds_differ", text)] if others else []
