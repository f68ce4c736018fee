"""Every tolerance of the fits that more than one file depends on, each with its reason."""

# A search ends at this Newton decrement, which is about twice its distance in -ln L from the
# minimum. Two outcomes of discrete data differ by far more.
SEARCH_TOLERANCE = 2e-6
# The same for the many starts of a search, whose best is polished afterwards.
ROUGH_TOLERANCE = 2e-4
# And for toys. Half the last decrement is taken off, so this moves r by 1e-4 or so.
TOY_TOLERANCE = 3e-3
# Minima closer than this in -ln L are taken for the same one.
SAME_MINIMUM = 10 * ROUGH_TOLERANCE
# One minimum is lower than another if it wins by more than two searches differ by chance.
LOWER_BY = 1e-7
# A fit with a smaller |r| is as good as the free one.
LEVEL_R = 1e-2

# The last pseudo-count in an empty bin of a reported fit. A rate that is fitted to 0 ends near it.
FINAL_PSEUDO_COUNT = 1e-10
# What the pseudo-count leaves in -ln L for each such bin, with a margin.
BARRIER_RESIDUE = 3 * FINAL_PSEUDO_COUNT
# A fitted rate below this is 0.
ZERO_RATE = 10 * FINAL_PSEUDO_COUNT

# How far from a kink a parameter rests, so that its side is unambiguous.
KINK_MARGIN = 1e-9
# A parameter this close to a bound, relative to 1 + |bound|, rests on it.
ON_BOUND = 1e-9
