"""Limits and intervals of bins with known backgrounds, by a sum over all outcomes.

It shares no code with the package: each fit is the best point of a fine grid.
"""

import itertools

import numpy as np
from scipy import special, stats

TIE = 1e-7


class Enumerated:
    def __init__(self, counts, signal, background, top):
        """The POI runs to `top`, or to where a rate is 0."""
        signal, background = np.array(signal, float), np.array(background, float)
        top = min([top, *(-background / signal)[signal < 0]])
        self.poi = np.linspace(0, top * (1 - 1e-9), 801)
        rates = background + self.poi[:, None] * signal
        most = np.maximum(stats.poisson.isf(1e-7, rates.max(axis=0)), counts).astype(int)
        outcomes = np.array(list(itertools.product(*map(range, most + 1))))
        self.data = (outcomes == counts).all(axis=1).argmax()
        # The arrays are [POI, outcome].
        log_l = stats.poisson.logpmf(outcomes, rates[:, None]).sum(axis=2)
        self.chance, self.t = np.exp(log_l), 2 * (log_l.max(axis=0) - log_l)
        self.q = self.t * (self.poi[:, None] > self.poi[log_l.argmax(axis=0)])

    def _cls(self, i):
        """The observed one, and its five quantiles without a signal."""
        order = np.argsort(-self.q[i])
        last = np.searchsorted(-self.q[i, order], TIE - self.q[i], side="right") - 1
        cls = np.cumsum(self.chance[i, order])[last] / np.cumsum(self.chance[0, order])[last]
        rising = np.argsort(cls)
        places = np.searchsorted(np.cumsum(self.chance[0, rising]), special.ndtr(range(-2, 3)))
        return cls[[self.data, *rising[places]]]

    def limits(self):
        allowed = np.array([self._cls(i) for i in range(self.poi.size)]) > 0.05
        return np.array([self.poi[curve].max() for curve in allowed.T])

    def interval(self, cl):
        p = (self.chance * (self.t >= self.t[:, [self.data]] - TIE)).sum(axis=1)
        return self.poi[p > 1 - cl][[0, -1]]
