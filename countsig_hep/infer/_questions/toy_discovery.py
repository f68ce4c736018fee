"""A significance from toys, with the toys themselves."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note, Number, Rows, Warned, z_cell
from countsig_hep.infer._questions.discovery import effective_toys
from countsig_hep.infer._route.rows import alternative_rows, p_cell
from countsig_hep.infer._route.solve import Solution
from countsig_hep.methods import Toys, ToySettings

_DEFAULT_TOYS = 10_000


@dataclass(frozen=True, repr=False)
class ToySignificance(Warned):
    """A significance from toys; `r` is the threshold of its tail.

    `p` is 1 - Phi(`z`), so it is 0.5 for a deficit. `z_signed` is `z` before its floor at 0, and
    gives the tail probability itself. `ntoys` counts the toys that were fitted.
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
        effective = f"({self.effective_toys:.0f} effective in the tail)"
        rows: Rows = [
            ("Z", z_cell(self.z, self.z_error)),
            ("p", p_cell(self.p, self.z_error)),
            ("asymptotic", z_cell(self.r)),
            ("toys", Number(self.ntoys, "d", remark=effective)),
            ("fits", f"{self.retried_fits} retried, {self.failed_fits} failed"),
        ]
        return [[*rows, *alternative_rows(self, "Z")]]


def with_fixed_count(settings: ToySettings) -> ToySettings:
    """For the functions that fit a fixed number of toys by default."""
    return replace(settings, ntoys=_DEFAULT_TOYS) if settings.by_default else settings


def toy_result(solution: Solution) -> ToySignificance:
    """The result of a `Discovery` that was solved by toys."""
    answer = solution.answer
    toys = answer.method
    fragility = solution.fragility
    assert isinstance(toys, Toys) and solution.seed is not None
    sample = toys.sample(0.0)
    z = float(answer.values[0])
    error = float(answer.errors[0])
    return ToySignificance(
        z=max(0.0, z),
        z_error=error,
        p=float(special.ndtr(-max(0.0, z))),
        r=toys.profile.null.r,
        ntoys=sample.size,
        effective_toys=effective_toys(z, error),
        retried_fits=sample.retried,
        failed_fits=int(sample.failed.sum()),
        seed=solution.seed,
        warnings=solution.notes,
        q0=np.maximum(sample.r[0], 0) ** 2,
        weights=np.exp(sample.weights.log_weights[0]),
        z_signed=z,
        fragile=fragility is not None,
        alternatives=fragility.alternatives if fragility else None,
    )
