"""The signal strength and the `rateParam` lines, as factors on their columns."""

import math
from collections import Counter

from countsig_hep.io._open_bounds import open_bound
from countsig_hep.io.datacard._card import POI, Card, CardLine, Gaussian, Range
from countsig_hep.io.datacard._model import Draft, DraftSample
from countsig_hep.io.datacard._patterns import Budget

# Combine's upper end for the signal strength, which it raises as needed; pyhf cannot.
_POI_MOST = 20.0
# pyhf needs bounds. They lie this many times beyond the value that would explain all events.
_MARGIN = 10.0
# Added to the events, so that there is room in an empty channel too.
_SPARE_EVENTS = 10.0
# The only name under which pyhf has a Gaussian factor.
_LUMI = "lumi"


def add_rate_params(draft: Draft, budget: Budget) -> dict[str, tuple[list[DraftSample], CardLine]]:
    """Add the factors, and return the samples of those with a `param` for `add_gaussians`."""
    card = draft.card
    acting: dict[str, tuple[list[DraftSample], CardLine]] = {}
    for name, columns, line in card.rate_params:
        samples = [draft.samples[column] for column in columns if column in draft.samples]
        for factor in _factors(name, card, line, budget):
            budget.spend(len(samples), line)
            if samples:
                acting.setdefault(factor, ([], line))[0].extend(samples)

    for name, (samples, line) in acting.items():
        for sample in samples:
            if param := card.gaussians.get(name):
                draft.reserve(2 * sample.nominal.size + len(sample.linear), line)
                sample.add_linear(name, param.mean, param.sigma, line)
            else:
                sample.multiply(name, card.variables[name].start, line)
    events = {channel: draft.events(channel) for channel in draft.channels}
    for name, (samples, _) in acting.items():
        if name not in card.gaussians:
            _, start, bounds, _ = card.variables[name]
            draft.declare(name, bounds or _wide_bounds(samples, start, events, draft), start)
    return {name: found for name, found in acting.items() if name in card.gaussians}


def _factors(name: str, card: Card, line: CardLine, budget: Budget) -> list[str]:
    """The variables whose product is `name`."""
    factors, waiting, seen = [], [name], set()
    while waiting:
        budget.spend(1, line)
        current = waiting.pop()
        if current in seen:
            raise line.error(
                f"the formula of '{name}' uses '{current}' twice, which pyhf cannot express"
            )
        seen.add(current)
        variable = card.variables.get(current)
        if variable and variable.product:
            if current in card.gaussians or current in card.frozen:
                raise line.error(f"'{current}' is a formula, so cannot be constrained or frozen")
            waiting += reversed(variable.product)
        elif variable or (current in card.gaussians and current not in card.nuisances):
            factors.append(current)
        else:
            raise line.error(
                f"the formula of '{name}' uses {current!r:.60}, which is no rateParam or extArg"
            )
    return factors


def _wide_bounds(
    samples: list[DraftSample], start: float, events: dict[str, float], draft: Draft
) -> Range:
    """For a factor that Combine leaves unbounded."""
    yields: dict[str, float] = {}
    for sample in samples:
        channel = sample.column.channel
        # The yield at a factor of 1, with the others at their start values if that is not 0.
        weight = sample.weight / start if sample.weight else sample.scale
        yields[channel] = yields.get(channel, 0.0) + abs(weight * float(sample.nominal.sum()))
    reach = [(events[channel] + _SPARE_EVENTS) / y for channel, y in yields.items() if y > 0]
    most = open_bound(_MARGIN * max(1.0, abs(start), *reach))
    # If it scales all of a channel, it cannot be negative, and fits are safer for knowing that.
    scaled = Counter(sample.column.channel for sample in samples)
    alone = any(count == len(draft.channels[channel]) for channel, count in scaled.items())
    return (0.0 if alone and start > 0 else -most), most


def add_gaussians(draft: Draft, acting: dict[str, tuple[list[DraftSample], CardLine]]) -> None:
    """Settle the factors with a `param`, once all additive variations are known."""
    for name, (samples, line) in acting.items():
        param = draft.card.gaussians[name]
        crowded = any(sample.shifts or len(sample.linear) > 1 for sample in samples)
        lumi_is_free = _LUMI not in draft.settings and (name == _LUMI or _LUMI not in acting)
        if crowded and lumi_is_free:
            _as_lumi(name, param, samples, draft, line)
        else:
            low, high = ((end - param.mean) / param.sigma for end in param.bounds)
            draft.declare(name, (low, high))
    for sample in draft.samples.values():
        if len(sample.linear) + len(sample.shifts) > 1:
            for name in sample.linear:
                draft.differences.add("cross_term", name)


def _as_lumi(
    name: str, param: Gaussian, samples: list[DraftSample], draft: Draft, line: CardLine
) -> None:
    """pyhf's lumi multiplies, so it is exact beside other variations; but there is only one."""
    setting = draft.declare(name, param.bounds, param.mean)
    del draft.settings[name]
    constraint = {"name": _LUMI, "auxdata": [param.mean], "sigmas": [param.sigma]}
    draft.settings[_LUMI] = setting | constraint
    for sample in samples:
        del sample.linear[name]
        sample.multiply(_LUMI, param.mean, line, kind="lumi")


def add_signal_strength(draft: Draft) -> None:
    line = draft.card.header["rate"]
    signals = [sample for sample in draft.samples.values() if sample.column.is_signal]
    if not signals:
        raise line.error("there is no signal: all its rates are 0, or in masked channels")
    total = sum(abs(sample.weight * float(sample.nominal.sum())) for sample in signals)
    events = sum(map(draft.events, dict.fromkeys(sample.column.channel for sample in signals)))
    reach = math.ceil(_MARGIN * (events + _SPARE_EVENTS) / total) if total else 0.0
    draft.declare(POI, (0.0, max(_POI_MOST, reach)), 1.0)
    for sample in signals:
        sample.multiply(POI, 1.0, line)
