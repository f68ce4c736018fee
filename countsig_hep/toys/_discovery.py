"""The profile construction by importance sampling: how many toys to draw, and what they say."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Executor, Floats, completed, progress_bar, scalar, whole_number
from countsig_hep.counting import z_from_log_p
from countsig_hep.likelihood import SEARCH_TOLERANCE, FitPair, best_fit
from countsig_hep.toys._result import ToySignificance
from countsig_hep.toys._sampling import Sampler, Toys

AUTO_ERROR = 0.03
DEFAULT_TOYS = 10_000
_MOST_TOYS = 10_000_000
_FRACTIONS_OF_POI = np.array([0.4, 0.7])
# Ten times what a toy's fits may leave in q: toys this close to the threshold tie with it.
_TIE = 10 * SEARCH_TOLERANCE
_LEAST_EFFECTIVE = 30
_OBSERVED, _SIGNAL, _CALIBRATION = range(3)


@dataclass(frozen=True)
class Settings:
    ntoys: int
    target_error: float | None
    seed: int
    importance: bool
    executor: Executor | None
    progress: bool


def toy_settings(
    ntoys: int | None,
    target_error: float | None,
    seed: int | None,
    executor: Executor | None,
    progress: bool,
    *,
    importance: bool = True,
    default_error: float | None = None,
) -> Settings:
    """Checked options. With a target error, `ntoys` is only a limit."""
    if target_error is not None:
        target_error = scalar("target_error", target_error, "positive")
    elif ntoys is None:
        target_error = default_error
    if ntoys is None:
        ntoys = DEFAULT_TOYS if target_error is None else _MOST_TOYS
    if seed is None:
        seed = int(np.random.default_rng().integers(2**53))
    ntoys, seed = whole_number("ntoys", ntoys, 1), whole_number("seed", seed, 0)
    return Settings(ntoys, target_error, seed, importance, executor, progress)


def observed_toys(pair: FitPair, options: Settings) -> ToySignificance:
    q = pair.r * abs(pair.r)
    toys, tail = _sample_tail(pair, q, options, _OBSERVED)
    return _result(toys, tail, q, options)


def median_toys(pair: FitPair, options: Settings) -> ToySignificance:
    """The significance of the median r among toys drawn with the signal."""
    assert pair.asimov
    target, null = options.target_error, pair.tested.theta
    sampler = Sampler(pair.model, pair.free.theta, np.ones(1), null, (options.seed, _SIGNAL))
    # The median of N unit Gaussians has the variance pi / 2N. It gets half of what is allowed.
    count = options.ntoys if target is None else _whole_chunks(np.pi / target**2, sampler, options)
    calibration = replace(options, target_error=target and target / 2**0.5)
    with progress_bar(count, "toy", options.progress) as bar:
        signal = _draw(sampler, 0, count, options, bar)
        toys, tail = _sample_tail(pair, _median(signal)[1], calibration, _CALIBRATION)
        # Few rounds: where the median sits on a step of discrete data, more toys do not help.
        for rounds_left in (2, 1, 0):
            low, middle, high = (_Tail(toys, q, tail.strata) for q in _median(signal))
            error = float(np.hypot(middle.error, (max(high.z, 0) - max(low.z, 0)) / 2))
            if target is None or error <= target or not rounds_left or count == options.ntoys:
                break
            done, count = count, _whole_chunks(2 * count, sampler, options)
            bar.total = count
            signal = _join([signal, _draw(sampler, done, count, options, bar)])
    return replace(_result(toys, middle, _median(signal)[1], options, signal), z_error=error)


def _median(toys: Toys) -> list[float]:
    """The median of q, between the ends of its one-sigma interval."""
    levels = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(toys.q.size)
    return [float(q) for q in np.quantile(toys.q, levels, method="inverted_cdf")]


def _whole_chunks(count: float, sampler: Sampler, options: Settings) -> int:
    return min(int(np.ceil(count / sampler.chunk_size)) * sampler.chunk_size, options.ntoys)


class _Tail:
    """The weighted fraction of toys at or beyond a threshold."""

    def __init__(self, toys: Toys, q: float, strata: int, failed_count: bool | None = None) -> None:
        beyond: Bools = toys.q >= q - _TIE
        if failed_count is not None:
            beyond = np.where(toys.failed, failed_count, beyond)
        beyond &= np.isfinite(toys.log_weight)
        self.strata, size = strata, beyond.size
        if not beyond.any():
            self.effective, self.error = 0.0, np.inf
            self.log_p = self._lower_limit(toys)
        else:
            peak = toys.log_weight[beyond].max()
            terms = np.exp(np.where(beyond, toys.log_weight - peak, -np.inf))
            self.log_p = min(float(peak + np.log(terms.mean())), 0.0)
            self.effective = float(terms.sum() ** 2 / (terms**2).sum())
            # The sources have fixed shares, so only the scatter within each of them counts.
            parts = [terms[i::strata] for i in range(min(strata, size))]
            relative = np.sqrt(sum(part.size * part.var() for part in parts)) / terms.sum()
            # dZ = dp / phi(Z); below Z = 0 the floor takes over, and this is an upper limit.
            self.error = float(
                relative * np.sqrt(np.pi / 2) * special.erfcx(max(self.z, 0) / 2**0.5)
            )

    def _lower_limit(self, toys: Toys) -> float:
        """Three toys of the null source: the 95% limit on p when none is seen."""
        return min(float(np.log(3 / toys.q[:: self.strata].size)), 0.0)

    @property
    def z(self) -> float:
        return float(z_from_log_p(self.log_p))


def _sample_tail(pair: FitPair, q: float, options: Settings, stream: int) -> tuple[Toys, _Tail]:
    model, sources = pair.model, pair.tested.theta
    if options.importance and q > _TIE:
        between = best_fit(model, pair.y, pair.poi_hat * _FRACTIONS_OF_POI, pair.points)
        path = np.c_[sources, between.theta[:, np.isfinite(between.nll)], pair.free.theta]
        null, nearer, further, free = path[:, 0], path[:, 1], path[:, -2], path[:, -1]
        sources = np.c_[null, nearer, further, free]
    strata, target = sources.shape[1], options.target_error
    shares = np.full(strata, 1 / strata)
    if target is None:
        shares = (options.ntoys + np.arange(strata)[::-1]) // strata / options.ntoys
    floor = -np.inf if q <= _TIE and stream == _OBSERVED else 0.0
    sampler = Sampler(model, sources, shares, sources[:, :1], (options.seed, stream), floor)

    wanted = options.ntoys
    if target is not None:
        wanted = _whole_chunks(min(1000, 1 / target**2 + 200), sampler, options)
    with progress_bar(wanted, "toy", options.progress) as bar:
        toys = _draw(sampler, 0, wanted, options, bar)
        tail = _Tail(toys, q, strata)
        while target is not None and wanted < options.ntoys:
            growth = max((tail.error / target) ** 2, _LEAST_EFFECTIVE / max(tail.effective, 1))
            # Importance sampling that never reaches the tail will not do so with more toys.
            if growth <= 1 or (strata > 1 and not tail.effective):
                break
            done, wanted = wanted, _whole_chunks(wanted * min(1.03 * growth, 10), sampler, options)
            bar.total = wanted
            toys = _join([toys, _draw(sampler, done, wanted, options, bar)])
            tail = _Tail(toys, q, strata)
    return toys, tail


def _draw(sampler: Sampler, start: int, stop: int, options: Settings, bar: Any) -> Toys:
    size = sampler.chunk_size
    chunks = ((first // size, min(size, stop - first)) for first in range(start, stop, size))
    parts = {}
    for i, toys in completed(sampler, chunks, options.executor):
        parts[i] = toys
        bar.update(toys.q.size)
    return _join([parts[i] for i in sorted(parts)])


def _join(parts: list[Toys]) -> Toys:
    return Toys(*map(np.concatenate, zip(*parts, strict=True)))


def _result(
    toys: Toys, tail: _Tail, q: float, options: Settings, signal: Toys | None = None
) -> ToySignificance:
    everything = toys if signal is None else _join([toys, signal])
    failed, notes = int(everything.failed.sum()), []
    if failed:
        low, high = (max(_Tail(toys, q, tail.strata, count).z, 0) for count in (True, False))
        notes.append(
            f"The fits of {failed} of {everything.q.size} toys failed even from more starts. They "
            f"count with the r that they reached; any other r would put Z "
            f"between {low:.2f} and {high:.2f}."
        )
    if not tail.effective:
        notes.append(
            "No toy reached the observed r, so Z is only a lower limit: "
            "use more toys, with importance sampling."
        )
    elif tail.effective < _LEAST_EFFECTIVE:
        notes.append(
            f"The effective sample size in the tail is only {tail.effective:.1f}, so Z and its "
            f"error are rough: use more toys."
        )
    if options.target_error is not None and tail.error > options.target_error:
        notes.append(f"The target error was not reached within {options.ntoys} toys.")
    weights: Floats = np.exp(toys.log_weight) / toys.q.size
    return ToySignificance(
        z=max(tail.z, 0.0),
        z_error=tail.error,
        p=float(np.exp(tail.log_p)),
        r=float(np.sign(q) * np.sqrt(abs(q))),
        ntoys=everything.q.size,
        effective_toys=tail.effective,
        retried_fits=int(everything.retried.sum()),
        failed_fits=failed,
        seed=options.seed,
        warnings=tuple(notes),
        q0=np.maximum(toys.q, 0),
        weights=weights,
    )
