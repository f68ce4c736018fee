"""The signal strength and the `rateParam` lines, as factors on their columns."""

import math
from collections import Counter

from countsig_hep.io._open_bounds import open_bound
from countsig_hep.io.datacard._card import POI, Card, CardLine, Gaussian, Product, Range
from countsig_hep.io.datacard._model import Draft, DraftSample
from countsig_hep.io.datacard._patterns import Budget
from countsig_hep.io.datacard._quotients import UNBOUNDED, RateFactor, remove_quotients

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
    factors = _factors(draft, budget)
    remove_quotients(factors, draft, budget)
    acting = [
        (factor, [draft.samples[column] for column in factor.powers])
        for factor in factors
        if factor.powers
    ]
    for factor, samples in acting:
        for sample in samples:
            if param := card.gaussians.get(factor.name):
                draft.reserve(2 * sample.nominal.size + len(sample.linear), factor.line)
                sample.add_linear(factor.name, param.mean, param.sigma, factor.line)
            else:
                sample.multiply(factor.name, factor.start, factor.line)
    events = {channel: draft.events(channel) for channel in draft.channels}
    for factor, samples in acting:
        if not factor.constrained:
            low, high = factor.bounds
            if math.isinf(high - low):
                least, most = _wide_bounds(samples, factor.start, events, draft)
                low = least if math.isinf(low) else low
                high = most if math.isinf(high) else high
            draft.declare(factor.name, (low, high), factor.start)
    return {each.name: (samples, each.line) for each, samples in acting if each.constrained}


def _factors(draft: Draft, budget: Budget) -> list[RateFactor]:
    """The variables with their powers. What is constant goes into the samples' scales."""
    factors: dict[str, RateFactor] = {}
    for name, columns, line in draft.card.rate_params:
        product = _expanded(name, draft.card, line, budget)
        live = [column for column in columns if column in draft.samples]
        for column in live:
            draft.samples[column].scale *= product.constant
        for variable, power in product.powers.items():
            budget.spend(len(live), line)
            if variable not in factors:
                factors[variable] = _factor(variable, draft.card, line)
            factor = factors[variable]
            for column in live:
                factor.powers[column] = factor.powers.get(column, 0) + power
                if factor.powers[column] != 1:
                    factor.line = line  # to which any error belongs
    for factor in factors.values():
        factor.powers = {column: power for column, power in factor.powers.items() if power}
        # Where it can, a frozen variable stays a parameter, so that users can set its value.
        if factor.frozen and not factor.only_multiplies:
            _fold(factor, draft)
    return list(factors.values())


def _factor(name: str, card: Card, line: CardLine) -> RateFactor:
    if param := card.gaussians.get(name):
        start, bounds = param.mean, param.bounds
    else:
        variable = card.variables[name]
        start, bounds = variable.start, variable.bounds or UNBOUNDED
    frozen = name in card.frozen or bounds[0] == bounds[1]
    return RateFactor(name, start, bounds, {}, line, constrained=param is not None, frozen=frozen)


def _fold(factor: RateFactor, draft: Draft) -> None:
    for column, power in factor.powers.items():
        if power < 0 and factor.start == 0:
            raise factor.line.error(f"the divisor '{factor.name}' is frozen at 0")
        draft.samples[column].scale *= factor.start**power
    factor.powers = {}


def _expanded(name: str, card: Card, line: CardLine, budget: Budget) -> Product:
    """`name` in terms of the variables that are no formulae."""
    constant = 1.0
    powers: dict[str, int] = {}
    waiting = [(name, 1, 0)]
    while waiting:
        budget.spend(1, line)
        current, power, depth = waiting.pop()
        variable = card.variables.get(current)
        if depth > len(card.variables):
            raise line.error(f"the formula of '{name}' leads to one that uses itself")
        if variable and variable.formula:
            if current in card.gaussians or current in card.frozen:
                raise line.error(f"'{current}' is a formula, so cannot be constrained or frozen")
            if power < 0 and variable.formula.constant == 0:
                raise line.error(f"the formula of '{name}' divides by '{current}', which is 0")
            constant *= variable.formula.constant**power
            inner = reversed(variable.formula.powers.items())
            waiting += [(each, power * exponent, depth + 1) for each, exponent in inner]
        elif variable or (current in card.gaussians and current not in card.nuisances):
            powers[current] = powers.get(current, 0) + power
        else:
            raise line.error(
                f"the formula of '{name}' uses {current!r:.60}, which is no rateParam or extArg"
            )
    return Product(constant, powers)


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
    return (0.0 if alone and start >= 0 else -most), most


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
        if not sample.has_cross_terms:
            continue
        # A dialect finds the slope from the nominal yield, so that must not be 0.
        has_yield = all(mean != 0 for mean, _ in sample.linear.values())
        for name in sample.linear:
            draft.differences.add("cross_term" if has_yield else "cross_term_at_zero", name)


def _as_lumi(
    name: str, param: Gaussian, samples: list[DraftSample], draft: Draft, line: CardLine
) -> None:
    """pyhf's lumi multiplies, so it is exact beside other variations; but there is only one."""
    setting = draft.declare(name, param.bounds, param.mean)
    del draft.settings[name]
    draft.card.rename_in_groups(name, _LUMI)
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
