"""A second opinion on small workspaces, which shares no code with the package or with pyhf.

It has the likelihood as a direct formula, Newton's method within bounds, and toys that are all
fitted. The definitions are those of docs/mathematics.md. Arrays have one column for each data set.

A parameter with a Gaussian constraint is held in units of its width, and so is its auxiliary
datum. That is why a width of 1e-10 costs no digits.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special, stats

# Beyond so many events, a Poisson constraint is Gaussian to 1e-4 of its width.
GAUSSIAN_EVENTS = 1e8
# Where a yield could turn negative, an empty bin holds these counts in turn, as a barrier.
BARRIERS = (1e-1, 1e-3, 1e-5, 1e-7)
# Two values of the statistic are equal within the first, and may pass for equal within the second.
TIE, NEAR_TIE = 1e-5, 1e-3
# A constraint narrower than this splits a tie by less than a fit can be asked to see.
NARROW = 3e-3
# A factor is as good as 0 at this share of its fitted value.
SHRUNK = 1e-7


@dataclass
class Parameter:
    """Its value in pyhf is origin + unit * x, and the bounds are those of x."""

    name: str
    start: float
    lower: float
    upper: float
    origin: float = 0.0
    unit: float = 1.0
    gaussian: bool = False
    events: float = 0.0  # of a Poisson constraint


def linear(origin, unit):
    """Like each factor on a yield, a function of x that gives its value and two derivatives."""
    root = -origin / unit if origin else 0.0
    return lambda x: (unit * (x - root), unit, 0.0)


def joined(inner, below, above):
    """The polynomial for |x| < 1, and the other two functions outside."""
    derivatives = [inner.deriv(order).coef[::-1] for order in range(3)]

    def factor(x):
        sides = zip(derivatives, below(x), above(x), strict=True)
        return [
            np.where(x <= -1, low, np.where(x >= 1, high, np.polyval(middle, x)))
            for middle, low, high in sides
        ]

    return factor


def smooth(at_zero, below, above):
    """Joins two functions at -1 and 1 by the sextic that matches two derivatives of each."""
    conditions = [(0.0, 0), *itertools.product((-1.0, 1.0), range(3))]
    matrix = [[Polynomial.basis(k).deriv(order)(x) for k in range(7)] for x, order in conditions]
    wanted = [at_zero, *below(-1.0), *above(1.0)]
    return joined(Polynomial(np.linalg.solve(matrix, wanted)), below, above)


def exponential(rate):
    def factor(x):
        value = np.exp(rate * x)
        return value, rate * value, rate**2 * value

    return factor


class Model:
    """The data are the counts, and then a datum for each constrained parameter."""

    def __init__(self, workspace):
        config = workspace["measurements"][0]["config"]
        self.settings = {setting["name"]: setting for setting in config["parameters"]}
        self.parameters = []
        self.terms = []  # (bin, coefficient, [(parameter, factor)]); a yield is a sum of these
        self.narrowest = np.inf
        self.can_be_negative = False
        observations = {entry["name"]: entry["data"] for entry in workspace["observations"]}
        counts = []
        for channel in sorted(workspace["channels"], key=lambda channel: channel["name"]):
            for place, count in enumerate(observations[channel["name"]]):
                for sample in channel["samples"]:
                    self._add_sample(channel, sample, place, len(counts))
                counts.append(count)
        self.bins = len(counts)
        self.names = [parameter.name for parameter in self.parameters]
        self.poi = self.names.index(config["poi"])

        # A Poisson constraint is one more bin.
        for index, parameter in enumerate(self.parameters):
            if parameter.events:
                self.terms.append((len(counts), parameter.events, [(index, linear(0.0, 1.0))]))
                counts.append(parameter.events)
        self.counts = len(counts)
        self.gaussian = [i for i, parameter in enumerate(self.parameters) if parameter.gaussian]
        self.data = np.array([*counts, *np.zeros(len(self.gaussian))])[:, None]

    def _add_sample(self, channel, sample, place, row):
        nominal = sample["data"][place]
        factors = []
        shifts = []
        for modifier in sample["modifiers"]:
            name = modifier["name"]
            data = modifier["data"]
            if modifier["type"] == "normsys":
                below = exponential(-math.log(data["lo"]))
                above = exponential(math.log(data["hi"]))
                factors.append((self._alpha(name, data["hi"] - 1), smooth(1.0, below, above)))
            elif modifier["type"] == "histosys":
                down = nominal - data["lo_data"][place]
                up = data["hi_data"][place] - nominal
                index = self._alpha(name, up / nominal if nominal else np.inf)
                shifts.append((index, smooth(0.0, linear(0.0, down), linear(0.0, up))))
                self.can_be_negative = True
            elif parameter := self._scale(channel, modifier, place):
                factors.append((self._index(parameter), linear(parameter.origin, parameter.unit)))
        self.can_be_negative |= nominal < 0
        self.terms.append((row, nominal, factors))
        self.terms += [(row, 1.0, [shift, *factors]) for shift in shifts]

    def _index(self, parameter):
        if parameter not in self.parameters:
            self.parameters.append(parameter)
        return self.parameters.index(parameter)

    def _alpha(self, name, width):
        self.narrowest = min(self.narrowest, abs(width))
        return self._index(Parameter(name, 0.0, -5.0, 5.0, gaussian=True))

    def _scale(self, channel, modifier, place):
        """The parameter of a modifier that is a plain factor, or None where it has no effect."""
        name = modifier["name"]
        kind = modifier["type"]
        setting = self.settings.get(name, {})
        lower, upper = setting.get("bounds", [[0.0, np.inf]])[0]
        if kind not in ("normfactor", "lumi"):
            name = f"{name}[{place}]"
        if kind in ("normfactor", "shapefactor"):
            return Parameter(name, setting.get("inits", [1.0])[0], lower, upper)
        if kind == "lumi":
            width = setting["sigmas"][0]
        else:
            sharing = [
                (other["data"][place], own["data"][place])
                for other in channel["samples"]
                for own in other["modifiers"]
                if own["name"] == modifier["name"]
            ]
            yields, errors = np.transpose(sharing)
            if not yields.sum() > 0 or not errors.any():
                return None
            width = math.hypot(*errors) / yields.sum()
        self.narrowest = min(self.narrowest, width)
        if kind == "shapesys" and width**-2 < GAUSSIAN_EVENTS:
            return Parameter(name, 1.0, lower, upper, events=width**-2)
        bounds = (lower - 1) / width, (upper - 1) / width
        return Parameter(name, 0.0, *bounds, origin=1.0, unit=width, gaussian=True)

    def column(self, attribute):
        return np.array([[getattr(parameter, attribute)] for parameter in self.parameters])

    def _factors(self, x):
        """Each term with its factors evaluated."""
        for row, coefficient, factors in self.terms:
            yield row, coefficient, [(index, factor(x[index])) for index, factor in factors]

    def yields(self, x):
        total = np.zeros((self.counts, x.shape[1]))
        for row, coefficient, factors in self._factors(x):
            total[row] += coefficient * math.prod(values[0] for _, values in factors)
        return total

    def cost(self, x, data):
        """-ln L, less its value for means that equal the data. A negative yield is impossible."""
        poisson = special.kl_div(data[: self.counts], self.yields(x)).sum(axis=0)
        gaussian = ((x[self.gaussian] - data[self.counts :]) ** 2).sum(axis=0) / 2
        return np.nan_to_num(poisson + gaussian, nan=np.inf, posinf=np.inf)

    def derivatives(self, x, data):
        """The gradient and the Hessian of the cost, by the product rule."""
        counts = data[: self.counts]
        yields = np.maximum(self.yields(x), 1e-100)
        residual = 1 - counts / yields
        slopes = np.zeros((len(x), *yields.shape))
        hessian = np.zeros((len(x), *x.shape))
        for row, coefficient, factors in self._factors(x):
            for i, (first, _) in enumerate(factors):
                slopes[first, row] += coefficient * differentiated(factors, i)
                for j, (second, _) in enumerate(factors):
                    bend = coefficient * differentiated(factors, i, j)
                    hessian[first, second] += residual[row] * bend
        gradient = (slopes * residual).sum(axis=1)
        hessian += np.einsum("ibn,jbn->ijn", slopes * (counts / yields**2), slopes)
        gradient[self.gaussian] += x[self.gaussian] - data[self.counts :]
        hessian[self.gaussian, self.gaussian] += 1
        return gradient, hessian

    def draw(self, x, size, rng):
        counts = rng.poisson(self.yields(x), (self.counts, size))
        return np.vstack([counts, rng.normal(x[self.gaussian], 1, (len(self.gaussian), size))])


def differentiated(factors, *places):
    """The product of the factors, each differentiated as often as its place is named."""
    return math.prod(values[places.count(k)] for k, (_, values) in enumerate(factors))


def solve_downhill(matrix, vector):
    """Gaussian elimination with each pivot made positive, so that a Newton step goes downhill."""
    size = len(vector)
    smallest = 1e-13 * np.abs(matrix[range(size), range(size)]) + 1e-100
    for i in range(size):
        matrix[i, i] = np.maximum(np.abs(matrix[i, i]), smallest[i])
        ratios = matrix[i + 1 :, i] / matrix[i, i]
        matrix[i + 1 :, i + 1 :] -= ratios[:, None] * matrix[i, i + 1 :]
        vector[i + 1 :] -= ratios * vector[i]
    for i in reversed(range(size)):
        vector[i] -= (matrix[i, i + 1 :] * vector[i + 1 :]).sum(axis=0)
        vector[i] /= matrix[i, i]
    return vector


def newton_step(model, x, data, lower, upper):
    """The step, and the gain that its slope promises."""
    gradient, hessian = model.derivatives(x, data)
    diagonal = range(len(x)), range(len(x))
    # This bounds the step where the cost is a straight line, and vanishes at a minimum.
    curvature = np.abs(hessian[diagonal]) + np.abs(gradient) / (10 + 10 * np.abs(x)) + 1e-30
    # A parameter that would reach its bound on its own goes there, and the others ignore it.
    alone = x - gradient / curvature
    inside = (alone > lower) & (alone < upper)
    hessian *= inside * inside[:, None]
    hessian[diagonal] = curvature
    step = np.where(inside, solve_downhill(hessian, -gradient), np.clip(alone, lower, upper) - x)
    return step, -(gradient * step).sum(axis=0)


def descend(model, x, data, lower, upper):
    """Newton's method, with each step shortened until it goes down."""
    x = x.copy()
    cost = model.cost(x, data)
    running = np.flatnonzero(np.isfinite(cost))
    for _ in range(100):
        if not running.size:
            break
        step, gain = newton_step(model, x[:, running], data[:, running], lower, upper)
        trying = running[gain > 1e-9]
        step = step[:, gain > 1e-9]
        before = cost.copy()
        for _ in range(25):
            if not trying.size:
                break
            trial = np.clip(x[:, trying] + step, lower, upper)
            trial_cost = model.cost(trial, data[:, trying])
            better = trial_cost < cost[trying]
            x[:, trying[better]] = trial[:, better]
            cost[trying[better]] = trial_cost[better]
            trying = trying[~better]
            step = step[:, ~better] / 3
        running = np.flatnonzero(cost < before - 1e-11)
    return x


def minimise(model, starts, data, poi_range):
    """The lowest minimum from all the starts, and its cost, for each data set."""
    lower = model.column("lower")
    upper = model.column("upper")
    poi = model.parameters[model.poi]
    lower[model.poi], upper[model.poi] = (np.array(poi_range) - poi.origin) / poi.unit
    size = data.shape[1]
    data = np.tile(data, len(starts))
    x = np.hstack([np.broadcast_to(start, (len(lower), size)) for start in starts])
    x = np.clip(x, lower, upper)
    # On a bound a yield may be 0, which is no start for data that have events there.
    margin = np.minimum((upper - lower) / 2, 0.01)
    inside = np.clip(x, lower + margin, upper - margin)
    with np.errstate(all="ignore"):
        # But a start with a tiny factor and a huge POI must stay as it is.
        x = np.where(model.cost(inside, data) < model.cost(x, data) + 1e3, inside, x)
        if model.can_be_negative or poi_range[0] < 0:
            empty = data == 0
            empty[model.counts :] = False
            x = descend(model, x, data + BARRIERS[0] * empty, lower, upper)
            some = empty.any(axis=0)
            for barrier in BARRIERS[1:]:
                filled = (data + barrier * empty)[:, some]
                x[:, some] = descend(model, x[:, some], filled, lower, upper)
        else:
            x = descend(model, x, data, lower, upper)
        cost = model.cost(x, data)
    best = cost.reshape(-1, size).argmin(axis=0) * size + np.arange(size)
    return x[:, best], cost[best]


class Chance(NamedTuple):
    """A probability that lies between two values, as near ties count or not, with their errors."""

    low: float
    high: float
    low_error: float = 0.0
    high_error: float = 0.0

    def distance(self, low, high):
        """By how many errors it misses this range; negative if it lies below."""
        if self.low > high:
            return (self.low - high) / max(self.low_error, 1e-300)
        return min(self.high - low, 0) / max(self.high_error, 1e-300)


class Referee:
    """Tail probabilities for the observations of a workspace, with the fitted POI above a floor."""

    def __init__(self, model, floor=0.0):
        self.model = model
        self.floor = floor
        self._fits = {}

    def _starts(self, number):
        start = self.model.column("start")
        noise = np.random.default_rng(0).normal(size=(number, *start.shape))
        gaussian = self.model.column("gaussian")
        return [start, *np.where(gaussian, 2 * noise, start * np.exp(2 * noise))]

    def fit(self, poi=None):
        """The parameters and the cost for the observations, at this POI or with a free one."""
        if poi not in self._fits:
            poi_range = (self.floor, np.inf) if poi is None else (poi, poi)
            model = self.model
            # A large negative signal is possible only if another factor is small, or large.
            changes = itertools.product(np.eye(len(model.names))[..., None], (0, 1e4))
            start = model.column("start")
            starts = self._starts(40) + [np.where(one, x, start) for one, x in changes]
            x, cost = minimise(model, starts, model.data, poi_range)
            if poi == 0 and np.isinf(cost[0]):
                # Events without a background say nothing of the other parameters.
                explained = model.data.copy()
                explained[: model.counts][model.yields(x) == 0] = 0
                x, _ = minimise(model, starts, explained, poi_range)
            self._fits[poi] = x, cost
        return self._fits[poi]

    def fitted_poi(self):
        parameter = self.model.parameters[self.model.poi]
        return parameter.origin + parameter.unit * self.fit()[0][self.model.poi, 0]

    def possible(self, poi):
        return bool(np.isfinite(self.fit(poi)[1][0]))

    def _signed(self, poi, tested_cost, free, free_cost):
        parameter = self.model.parameters[self.model.poi]
        above = free[self.model.poi] - (poi - parameter.origin) / parameter.unit
        with np.errstate(invalid="ignore"):
            return np.sign(above) * 2 * np.maximum(tested_cost - free_cost, 0)

    def observed(self, poi):
        """r |r| of the observations, which is called the statistic here."""
        return float(self._signed(poi, self.fit(poi)[1], *self.fit())[0])

    def _valley_ends(self, data):
        """The free fit, with a factor on the signal near 0 and a POI that makes up for it.

        A toy whose constraint is centred below 0 has its lowest cost there.
        """
        model = self.model
        best = self.fit()[0]
        below = np.zeros(len(best), dtype=bool)
        below[model.gaussian] = (data[model.counts :] < model.column("lower")[model.gaussian]).any(
            1
        )
        modifiers = np.array([name.split("[")[0] for name in model.names])
        zero = -model.column("origin") / model.column("unit")
        for name in np.unique(modifiers[below]):
            end = np.where((modifiers == name)[:, None], zero + SHRUNK * (best - zero), best)
            end[model.poi] /= SHRUNK
            if best[model.poi] > 0 and np.allclose(model.yields(end), model.yields(best)):
                yield end

    def statistic(self, poi, data, more_starts):
        others = self._starts(more_starts)[:more_starts]
        tested, tested_cost = minimise(self.model, [self.fit(poi)[0], *others], data, (poi, poi))
        starts = [tested, self.fit()[0], *others] if more_starts else [tested]
        starts += self._valley_ends(data)
        return self._signed(
            poi, tested_cost, *minimise(self.model, starts, data, (self.floor, np.inf))
        )

    def _tails(self, poi, extremeness, truths, sources, toys, more_starts):
        """For each true POI, the chance that toys are at least as extreme as the observations.

        Equally many toys come from the fit at each source, and are weighted by their likelihood.
        With the truth as the only source they are plain toys. None is the free fit, which fills
        a far tail.
        """
        model = self.model
        rng = np.random.default_rng(toys)
        each = toys // len(sources)
        drawn = np.hstack([model.draw(self.fit(source)[0], each, rng) for source in sources])
        data, repeats = np.unique(drawn, axis=1, return_counts=True)
        excess = extremeness(self.statistic(poi, data, more_starts))
        excess -= extremeness(self.observed(poi))
        surely = excess >= (NEAR_TIE if model.narrowest < NARROW else -TIE)
        if extremeness(self.observed(poi)) < TIE:
            surely = excess >= -TIE
        perhaps = excess >= -NEAR_TIE

        log_density = {source: -model.cost(self.fit(source)[0], data) for source in sources}
        log_mixture = special.logsumexp(list(log_density.values()), axis=0, b=1 / len(sources))
        total = repeats.sum()
        for truth in truths:
            weights = np.exp(log_density[truth] - log_mixture) * [surely, perhaps]
            mean = weights @ repeats / total
            variance = np.maximum(weights**2 @ repeats / total - mean**2, 0) / total
            # An empty tail may hold a toy's worth.
            yield Chance(*mean, *np.where(mean > 0, np.sqrt(variance), 1 / total))

    def discovery_p(self, toys, more_starts=0):
        """For a deficit, which the floor hides, it is only known to exceed that of any excess."""
        if self.observed(0.0) > NEAR_TIE:
            return next(self._tails(0.0, np.array, [0.0], [0.0, None], toys, more_starts))
        data = self.model.draw(self.fit(0.0)[0], toys, np.random.default_rng(toys))
        excesses = np.mean(self.statistic(0.0, data, more_starts) > 2 * NEAR_TIE)
        return Chance(excesses, 1.0, 0.5 / math.sqrt(toys))

    def cls(self, poi, toys, more_starts=0):
        if not self.possible(poi):
            return Chance(0.0, 0.0)
        if self.observed(poi) > -TIE:
            return Chance(1.0, 1.0)

        def qtilde(statistic):
            return np.maximum(-statistic, 0)

        sources = [poi, 0.0, None]
        signal, background = self._tails(poi, qtilde, [poi, 0.0], sources, toys, more_starts)
        with np.errstate(all="ignore"):
            ratios = np.divide(signal[:2], background[:2])
            errors = np.hypot(signal[2:], ratios * background[2:]) / background[:2]
        order = [1, 1] if background.low == 0 else np.argsort(ratios)
        return Chance(*ratios[order], *errors[order])

    def two_sided_p(self, poi, toys, more_starts=0):
        if not self.possible(poi):
            return Chance(0.0, 0.0)
        return next(self._tails(poi, np.abs, [poi], [poi], toys, more_starts))

    def asymptotic_p(self, poi):
        return stats.chi2.sf(abs(self.observed(poi)), 1)

    def asymptotic_cls(self, poi):
        """By the formulae of Cowan, Cranmer, Gross and Vitells for qtilde."""
        if not self.possible(poi):
            return 0.0
        null = self.fit(0.0)[0]
        asimov = np.vstack([self.model.yields(null), null[self.model.gaussian]])
        distance = math.sqrt(abs(self.statistic(poi, asimov, 10)[0]))
        root = math.sqrt(max(-self.observed(poi), 0))
        if root > distance > 0:
            root = (root**2 + distance**2) / (2 * distance)
        return math.exp(stats.norm.logsf(root) - stats.norm.logsf(root - distance))
