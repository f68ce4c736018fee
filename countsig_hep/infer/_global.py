"""The global significance: how often any of several signals looks as strong as the best one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countsig_hep.core import Floats, InputError, Note, Rows, Warned, listing, z_text
from countsig_hep.fit import FitPair
from countsig_hep.infer._results import Significance, doubted
from countsig_hep.infer._significance import Z_ERROR, Discovery
from countsig_hep.methods import Toys, ToySettings, largest_r_tail


@dataclass(frozen=True, repr=False)
class GlobalSignificance(Warned):
    """The chance `p`, without a signal, that any point's r reaches `r`, the largest observed.

    That is at the `point` whose local significance is `z_local`. `z` is floored at 0, and
    `trials_factor` is `p` over the local p-value. With no excess anywhere, `p` is 1, no toys run
    and there is no trials factor. The value is `fragile` if that of the point is.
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

    def _tables(self) -> list[Rows]:
        if self.r <= 0:
            return [[("global Z", "0 (no excess at any point)")]]
        factor = "-" if self.trials_factor is None else f"{float(f'{self.trials_factor:.2g}'):g}"
        rows: Rows = [
            ("largest excess", self.point),
            ("its r", f"{self.r:.3f}"),
            ("local Z", f"{self.z_local:.3f}"),
            ("global Z", z_text(self.z, self.z_error) + " (fragile)" * self.fragile),
            ("global p", f"{self.p:.3g}"),
            ("trials factor", factor),
        ]
        return [rows]


def _require_same_data(pairs: Mapping[str, FitPair]) -> None:
    def channels(pair: FitPair) -> dict[str, list[float]]:
        return {name: pair.y[bins].tolist() for name, bins in pair.model.channels.items()}

    (first, wanted), *others = ((name, channels(pair)) for name, pair in pairs.items())
    for name, found in others:
        if differing := sorted(x for x in {*wanted, *found} if wanted.get(x) != found.get(x)):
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


def global_significance(
    pairs: Mapping[str, FitPair], results: Mapping[str, Significance], options: ToySettings
) -> GlobalSignificance:
    """From the discovery test of each distinct point, and its result."""
    _require_same_data(pairs)
    name = max(pairs, key=lambda each: pairs[each].r)
    best, local = pairs[name], results[name]
    if best.r <= 0:
        text = "No point has an excess, so the global significance is 0, and no toys were run."
        notes = (Note("no_excess", text),)
        return GlobalSignificance(name, best.r, local.z, 0.0, 0.0, 1.0, None, 0, False, notes)

    # The trials factor needs a local value that agrees with toys, which first order need not.
    question, others = Discovery(best), [pair for pair in pairs.values() if pair is not best]
    if local.method == "q0" or doubted(local) or not others:
        local = question.observed("toys", options)
    if others:
        z, error, ntoys, found = largest_r_tail([best, *others], options, options.target(Z_ERROR))
    else:
        answer = question.solve("toys", options)
        assert isinstance(answer.method, Toys)
        z, error, found = local.z_signed, float(answer.errors[0]), list(answer.notes)
        ntoys = answer.method.sample(0.0).size
    # No set of points is rarer than one of them; only the noise of two samples can make it so.
    z = min(z, local.z_signed)
    if np.isinf(error) and others:
        text = "No toy reached the largest r, so the global Z is only a lower limit: use more toys."
        found.append(Note("no_toy_in_tail", text))
    found += [note for note in local.warnings if others and note.code == "too_few_toys"]
    found += _other_backgrounds(pairs, name)
    if local.fragile:
        text = (
            f"The global Z is fragile, because the local one at '{name}' is: see that point's "
            f"warning. Toys give {local.z:.2f} and {max(z, 0):.2f} for the two, and the local Z at "
            f"first order is {best.r:.2f}."
        )
        found.append(Note("fragile", text))
    factor = np.exp(special.log_ndtr(-z) - special.log_ndtr(-local.z_signed))
    if local.fragile and results[name].method != "toys" and best.r < local.z_signed:
        # The point reports the more cautious first order, and the global value cannot exceed it.
        local, z = replace(results[name], fragile=True), min(z, results[name].z_signed)
    return GlobalSignificance(
        point=name,
        r=best.r,
        z_local=local.z,
        z=max(0.0, z),
        z_error=error,
        p=float(special.ndtr(-z)),
        trials_factor=float(factor) if np.isfinite(error) else None,
        ntoys=ntoys,
        fragile=local.fragile,
        warnings=tuple(found),
    )
