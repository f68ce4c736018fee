"""A significance from toys, with the toys themselves."""

from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note, Rows, Warned, distinct, z_text
from countsig_hep.infer._fragility import check_fragility
from countsig_hep.infer._question import Answer
from countsig_hep.infer._results import method_rows
from countsig_hep.infer._significance import Discovery, effective_toys
from countsig_hep.methods import Toys, ToySettings

_DEFAULT_TOYS = 10_000


@dataclass(frozen=True, repr=False)
class ToySignificance(Warned):
    """A significance from toys; `p` is the estimated tail probability and `r` its threshold.

    `z_signed` is `z` before its floor at 0. `ntoys` counts the toys that were fitted.
    `z_error` is infinite if no toy reached `r`: `z` is then a lower limit. `retried_fits` counts
    toys that needed more starts, and `failed_fits` those that still did not converge. `q0` and
    `weights` hold one value per fitted toy, and together describe q0 under the null hypothesis.
    `fragile` and `alternatives` are as for a `Significance`.
    """

    z: float
    z_error: float
    p: float
    r: float
    ntoys: int
    effective_toys: float
    retried_fits: int
    failed_fits: int
    seed: int
    warnings: tuple[Note, ...]
    q0: Floats = field(repr=False, compare=False)
    weights: Floats = field(repr=False, compare=False)
    z_signed: float
    fragile: bool = False
    alternatives: dict[str, float] | None = field(default=None, hash=False)

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            ("Z", z_text(self.z, self.z_error)),
            ("p", f"{self.p:.4g}"),
            ("r (q0)", z_text(self.r)),
            ("toys", f"{self.ntoys} ({self.effective_toys:.0f} effective in the tail)"),
            ("fits", f"{self.retried_fits} retried, {self.failed_fits} failed"),
        ]
        return [[*rows, *method_rows(self, "Z")[1:]]]


def counted(options: ToySettings) -> ToySettings:
    """For the functions that fit a fixed number of toys by default."""
    return replace(options, ntoys=_DEFAULT_TOYS) if options.by_default else options


def toy_result(question: Discovery, options: ToySettings) -> tuple[ToySignificance, Answer]:
    with closing(Toys(question.profile, options, question.further)) as toys:
        answer = question.converge(toys, options)
    sample, fragility = toys.sample(0.0), check_fragility(question, answer, options)
    z, error = question.headline(answer), float(answer.errors[0])
    notes = [*question.fit_notes(answer), *answer.notes]
    result = ToySignificance(
        z=max(0.0, z),
        z_error=error,
        p=float(special.ndtr(-z)),
        r=question.profile.null.r,
        ntoys=sample.size,
        effective_toys=effective_toys(z, error),
        retried_fits=sample.retried,
        failed_fits=int(sample.failed.sum()),
        seed=options.seed,
        warnings=distinct([*notes, fragility.note("toys")] if fragility else notes),
        q0=np.maximum(sample.r[0], 0) ** 2,
        weights=np.exp(sample.weights.log_weights[0]),
        z_signed=z,
        fragile=fragility is not None,
        alternatives=fragility.alternatives if fragility else None,
    )
    return result, answer
