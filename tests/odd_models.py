"""Seeded random workspaces of one to three bins, each odd on purpose in one or two ways."""

import numpy as np
from helpers import modifier, sample

CONSTRAINTS = ("normsys", "histosys", "lumi", "shapesys", "staterror")


class Draft:
    """An ordinary model, which each oddity then changes."""

    def __init__(self, rng):
        self.rng = rng
        self.bins = int(rng.integers(1, 4))
        bkg = 10 ** rng.uniform(-0.5, 2.3) * rng.uniform(0.3, 1.5, self.bins)
        self.yields = {"bkg": bkg, "signal": rng.uniform(0.1, 1, self.bins) * (2 + 2 * bkg**0.5)}
        self.modifiers = {"bkg": [], "signal": [modifier("mu", "normfactor")]}
        self.widths = []
        self.settings = []
        self.strength = rng.choice([0.0, 0.5, 1.0, 1.5])
        self.emptied = np.zeros(self.bins, dtype=bool)
        self.other_poi = False
        if rng.random() < 0.5:
            self.widths.append(rng.uniform(0.03, 0.3))

    def factor(self, target, bounded):
        name = f"k{len(self.modifiers[target])}_{target}"
        self.modifiers[target].append(modifier(name, "normfactor"))
        if bounded:
            reach = 1 + 10 ** self.rng.uniform(-1.5, 0.5)
            self.settings.append({"name": name, "bounds": [[1 / reach, reach]]})

    def constrain(self, name, width):
        rng = self.rng
        kind = str(rng.choice(CONSTRAINTS))
        target = "signal" if rng.random() < 0.3 else "bkg"
        nominal = self.yields[target]
        taken = [own["type"] for owns in self.modifiers.values() for own in owns]
        # pyhf has one lumi, and no Monte Carlo error for a negative yield.
        if kind in taken or (kind in ("shapesys", "staterror") and nominal.min() < 0):
            kind = "normsys"
        if kind == "lumi":
            setting = {"auxdata": [1.0], "sigmas": [width], "inits": [1.0]}
            self.settings.append({"name": "lumi", "bounds": [[0.0, 1 + 10 * width]], **setting})
            for own in {target, "signal" if rng.random() < 0.5 else "bkg"}:
                self.modifiers[own].append(modifier("lumi", "lumi"))
            return
        if kind == "normsys":
            data = {"hi": 1 + width, "lo": (1 + width) ** -rng.choice([1.0, 0.7])}
        elif kind == "histosys":
            shift = width * nominal * rng.uniform(0.3, 1, self.bins)
            data = {"hi_data": (nominal + shift).tolist(), "lo_data": (nominal - shift).tolist()}
        else:
            data = (width * nominal).tolist()
        self.modifiers[target].append(modifier(name, kind, data))

    def workspace(self):
        for number, width in enumerate(self.widths):
            self.constrain(f"syst{number}", float(width))
        mean = self.yields["bkg"] + self.strength * self.yields["signal"]
        counts = np.where(self.emptied, 0, self.rng.poisson(np.maximum(mean, 0)))
        poi = "mu"
        if self.other_poi:
            owns = self.modifiers["bkg"] + self.modifiers["signal"][1:]
            single = [own["name"] for own in owns if own["type"] not in ("shapesys", "staterror")]
            poi = str(self.rng.choice(single or ["mu"]))
        samples = [sample(name, self.yields[name], *self.modifiers[name]) for name in self.yields]
        return {
            "version": "1.0.0",
            "channels": [{"name": "sr", "samples": samples}],
            "observations": [{"name": "sr", "data": counts.tolist()}],
            "measurements": [{"name": "m", "config": {"poi": poi, "parameters": self.settings}}],
        }


def narrow_width(draft):
    draft.widths.append(10 ** draft.rng.uniform(-10, -2))


def wide_width(draft):
    draft.widths.append(10 ** draft.rng.uniform(-0.5, 1))


def bounded_factor(draft):
    draft.factor("bkg", bounded=True)


def free_factor(draft):
    """With several bins, the last is a control region."""
    draft.factor("bkg", bounded=False)
    if draft.bins > 1:
        draft.yields["signal"][-1] = 0.0


def flat_direction(draft):
    """A factor does what the POI does, or what another factor does."""
    if draft.rng.random() < 0.6:
        draft.factor("signal", bounded=draft.rng.random() < 0.8)
    else:
        draft.factor("bkg", bounded=True)
        draft.factor("bkg", bounded=draft.rng.random() < 0.5)


def empty_region(draft):
    """No events in some bins, and at times no background either."""
    draft.emptied = draft.rng.random(draft.bins) < 0.5
    draft.emptied[-1] = True
    draft.yields["bkg"][draft.emptied] = 10 ** draft.rng.uniform(-2, 0.8)
    if draft.bins > 1 and draft.rng.random() < 0.3:
        draft.yields["bkg"][-1] = 0.0


def huge_excess(draft):
    draft.strength = 10 ** draft.rng.uniform(0.5, 2)


def negative_signal(draft):
    size = draft.rng.integers(1, draft.bins + 1)
    draft.yields["signal"][:size] = -draft.rng.uniform(0.1, 0.7, size) * draft.yields["bkg"][:size]


def other_poi(draft):
    draft.other_poi = True
    if draft.rng.random() < 0.3:
        draft.factor("bkg", bounded=False)
    else:
        draft.widths.append(draft.rng.uniform(0.05, 0.5))


ODDITIES = (
    narrow_width,
    wide_width,
    bounded_factor,
    free_factor,
    flat_direction,
    empty_region,
    huge_excess,
    negative_signal,
    other_poi,
)


def odd_workspace(seed):
    """The workspace and the names of its oddities. The first of these goes round with the seed."""
    rng = np.random.default_rng([30, seed])
    draft = Draft(rng)
    chosen = {seed % len(ODDITIES)}
    if rng.random() < 0.6:
        chosen.add(int(rng.integers(len(ODDITIES))))
    oddities = [ODDITIES[index] for index in sorted(chosen)]
    for oddity in oddities:
        oddity(draft)
    return draft.workspace(), [oddity.__name__ for oddity in oddities]
