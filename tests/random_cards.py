"""Random datacards, and their rates by Combine's formulae. Nothing here comes from the package.

The formulae are those of Combine's ProcessNormalization, FastVerticalInterpHistPdf2 and
CMSHistSum. Every template is floored, also after a logarithmic morph.
"""

from dataclasses import dataclass, field

import numpy as np

FLOOR = 1e-9


def step(x):
    return (15 * x - 10 * x**3 + 3 * x**5) / 8 if abs(x) < 1 else np.sign(x)


def log_normal(theta, down, up):
    return np.exp(theta / 2 * (np.log(up / down) + step(2 * theta) * np.log(up * down)))


def morph(x, down, up, smooth_range):
    return x / 2 * (up - down + step(x / smooth_range) * (up + down))


def single(values):
    """As Combine holds a histogram."""
    return np.asarray(values, dtype=np.float32).astype(float)


def rounded(x):
    return np.floor(x + 0.5)


@dataclass
class Column:
    channel: str
    process: int  # 0 is the signal
    nominal: np.ndarray
    errors: np.ndarray
    rate: float
    logarithmic: bool
    hist_mode: int | None  # None without autoMCStats
    has_histogram: bool
    factors: list = field(default_factory=list)  # functions of the parameters
    morphs: list = field(default_factory=list)  # (name, scale, down, up)

    def coefficient(self, at):
        product = at["r"] if self.process == 0 else 1.0
        for factor in self.factors:
            product *= factor(at)
        for name, scale, *templates in self.morphs if self.hist_mode != 2 else ():
            down, up = (each.sum() / self.nominal.sum() for each in templates)
            if max(abs(down - 1), abs(up - 1)) >= 0.001:
                product *= log_normal(at[name], down**scale, up**scale)
        return product

    def contents(self, at):
        if not self.has_histogram:
            return np.array([self.rate])
        area = 1.0 if self.hist_mode is None else self.nominal.sum()
        nominal = self.nominal * area / self.nominal.sum()
        smooth_range = min([1.0, *(scale for _, scale, _, _ in self.morphs)])
        total = np.zeros(nominal.size)
        for name, scale, *templates in self.morphs:
            if self.hist_mode != 2:
                templates = [each * area / each.sum() for each in templates]
            shifts = [self._shift(each, nominal) for each in templates]
            total += morph(scale * at[name], *shifts, smooth_range)
        if self.logarithmic and self.morphs:
            bins = np.maximum(nominal, 0) * np.exp(total)
            bins *= area / bins.sum()
        else:
            bins = nominal + total
        bins = np.maximum(bins, FLOOR)
        return self.rate * bins / bins.sum() if self.hist_mode is None else bins

    def _shift(self, template, nominal):
        if not self.logarithmic:
            return template - nominal
        pairs = zip(template, nominal, strict=True)
        return np.array([np.log(a / b) if a > 0 and b > 0 else 0.0 for a, b in pairs])


class RandomCard:
    """`hist_mode` is that of autoMCStats in the first channel, or None for no such line."""

    def __init__(self, rng, with_shapes, hist_mode=None):
        self.rng = rng
        self.lines = []
        self.histograms = {}
        self.draws = {"r": lambda: rng.uniform(0, 3)}
        self.starts = {"r": 1.0}
        self.threshold = rng.choice([0, 10, 100])
        self.include_signal = int(rng.random() < 0.3)
        self.sizes = {f"c{i}": rng.integers(3, 6) ** with_shapes for i in range(rng.integers(1, 3))}
        self.columns = [
            self._column(channel, process, with_shapes, hist_mode if channel == "c0" else None)
            for channel in self.sizes
            for process in range(rng.integers(2, 5))
        ]
        rng.shuffle(self.columns)
        kinds = [self._symmetric, self._wide, self._asymmetric, self._flat, self._free]
        kinds += [self._shape] * 3 * with_shapes + [self._linear] * 2
        for number, kind in enumerate(kinds):
            kind(f"n{number}")
        if hist_mode:
            self.lines.append(f"c0 autoMCStats {self.threshold} {self.include_signal} {hist_mode}")
        self.text = "\n".join(self._header(with_shapes) + self.lines)

    def _column(self, channel, process, with_shapes, hist_mode):
        rng = self.rng
        nominal = rng.uniform(5, 20, self.sizes[channel])
        # The first bin keeps the integral positive. The others may be small, empty or negative.
        nominal[1:] *= rng.choice([1, 1, 1, 0.05, 0, -0.02], nominal.size - 1)
        nominal = single(nominal)
        errors = single(rng.choice([0, 0.5, 2, 5], nominal.size) * rng.uniform(0.5, 1))
        rate = nominal.sum() * rng.uniform(0.995, 1.005)
        logarithmic = rng.random() < 0.4
        return Column(channel, process, nominal, errors, rate, logarithmic, hist_mode, with_shapes)

    def _header(self, with_shapes):
        header = [
            f"bin {' '.join(self.sizes)}",
            f"observation {' '.join(str(9 * size) for size in self.sizes.values())}",
            f"bin {' '.join(each.channel for each in self.columns)}",
            f"process {' '.join(f'p{each.process}' for each in self.columns)}",
            f"process {' '.join(str(each.process) for each in self.columns)}",
            f"rate {' '.join(str(each.rate) for each in self.columns)}",
        ]
        if with_shapes:
            header.insert(0, "shapes * * shapes.root $CHANNEL$PROCESS $CHANNEL$PROCESS$SYSTEMATIC")
            self.histograms |= {f"{c}data_obs": [9] * size for c, size in self.sizes.items()}
            for each in self.columns:
                self.histograms[f"{each.channel}p{each.process}"] = each.nominal, each.errors
        return header

    def _row(self, name, kind, entry, columns=None, start=0.0, draw=None):
        """`entry` gives a column its factor or its morph, and returns what the card says."""
        words = ["-"] * len(self.columns)
        for i, column in enumerate(self.columns):
            if (columns is None or columns[i]) and self.rng.random() < 0.6:
                words[i] = str(entry(column))
                self.starts[name] = start
                self.draws[name] = draw or self._sigmas
        self.lines.append(f"{name} {kind} {' '.join(words)}")

    def _sigmas(self):
        """Often where the two sides are joined."""
        return self.rng.uniform(-1, 1) * self.rng.choice([0.5, 1, 3])

    def _symmetric(self, name, most=1.3):
        def entry(column):
            kappa = most ** self.rng.uniform(-1, 1)
            column.factors.append(lambda at: kappa ** at[name])
            return kappa

        self._row(name, "lnN", entry)

    def _wide(self, name):
        self._symmetric(name, most=100)

    def _asymmetric(self, name):
        def entry(column):
            down, up = 5 ** self.rng.uniform(-1, 1, 2)
            column.factors.append(lambda at: log_normal(at[name], down, up))
            return f"{down}/{up}"

        self._row(name, "lnN", entry)

    def _linear(self, name):
        def entry(column):
            slope = self.rng.uniform(-0.3, 0.3)
            column.factors.append(lambda at: 1 + slope * at[name])
            return slope

        self._row(name, "trG", entry)

    def _flat(self, name):
        def entry(column):
            column.factors.append(lambda at: at[name])
            return 2

        self._row(name, "lnU", entry, start=1.0, draw=lambda: self.rng.uniform(0.5, 2))

    def _free(self, name):
        self.lines += [f"{name} rateParam * p1 1.5", f"{name}k rateParam * p1 (0.5*3.)"]
        self.starts[name] = 1.5
        self.draws[name] = lambda: self.rng.uniform(0, 3)
        for column in self.columns:
            if column.process == 1:
                column.factors.append(lambda at: 1.5 * at[name])

    def _shape(self, name):
        """A column cannot have both types, but the two lines can share their parameter."""

        def entry(column):
            scale = self.rng.choice([1, 1, 0.5, 0.3, 2])
            templates = [self._varied(column.nominal) for _ in range(2)]
            if self.rng.random() < 0.3:
                templates = [single(x * column.nominal.sum() / x.sum()) for x in templates]
            for side, values in zip(("Down", "Up"), templates, strict=True):
                self.histograms[f"{column.channel}p{column.process}{name}{side}"] = values
            column.morphs.append((name, scale, *templates))
            return scale

        self._row(name, "shape", entry, [not each.logarithmic for each in self.columns])
        self._row(name, "shapeN", entry, [each.logarithmic for each in self.columns])

    def _varied(self, nominal):
        values = nominal * self.rng.uniform(0.5, 1.5, nominal.size)
        values[1:] *= self.rng.choice([1, 1, 1, 0], nominal.size - 1)
        values[1:] += self.rng.choice([0, 0, 0, 0.5, -0.2], nominal.size - 1)
        return single(values)

    def draw(self):
        """(values by the name of the model's parameter, the rates of all bins)."""
        at = {name: draw() for name, draw in self.draws.items()}
        rates = []
        for channel in self.sizes:
            columns = [each for each in self.columns if each.channel == channel]
            total = sum(each.coefficient(at) * each.contents(at) for each in columns)
            if columns[0].hist_mode:
                total = np.maximum(total + self._mc_shifts(columns, at), FLOOR)
            rates += list(total)
        return at, np.array(rates)

    def _mc_shifts(self, columns, at):
        """Draw Combine's parameters for each bin, and add to `at` the model's that equal them."""
        shifts = np.zeros(columns[0].nominal.size)
        counted = [each for each in columns if each.process or self.include_signal]
        start = self.starts
        for i in range(shifts.size):
            content = sum(each.coefficient(start) * each.contents(start)[i] for each in counted)
            variance = sum((each.coefficient(start) * each.errors[i]) ** 2 for each in counted)
            uncertain = [each for each in columns if each.errors[i] > 0] if variance else []
            if uncertain and rounded(content**2 / variance) > self.threshold:
                shifts[i] = self._one_term(uncertain, i, at)
            else:
                shifts[i] = sum(self._own_term(each, i, at) for each in uncertain)
        return shifts

    def _one_term(self, columns, i, at):
        """The model has a term for each process. At their best share, they cost the same."""
        nu = self._sigmas()
        widths = np.array([each.coefficient(at) * each.errors[i] for each in columns])
        for each, share in zip(columns, widths / np.linalg.norm(widths), strict=True):
            at[f"prop_binc0_bin{i}_p{each.process}"] = nu * share
        return nu * np.linalg.norm(widths)

    def _own_term(self, column, i, at):
        content, error = column.contents(self.starts)[i], column.errors[i]
        if content >= 0.999 * error and rounded((content / error) ** 2) <= self.threshold:
            factors = at.setdefault(f"prop_binc0_p{column.process}", np.ones(column.nominal.size))
            factors[i] = self.rng.uniform(0.5, 2)
            return (factors[i] - 1) * column.coefficient(at) * column.contents(at)[i]
        nu = at[f"prop_binc0_bin{i}_p{column.process}"] = self._sigmas()
        return nu * column.coefficient(at) * error
