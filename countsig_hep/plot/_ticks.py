"""The numbers on a logarithmic axis, written as papers write them."""

from typing import Any

import numpy as np

from countsig_hep.core import import_extra

# Within this range a number is written out, and beyond it as a power of ten.
_LEAST_PLAIN, _MOST_PLAIN = 1e-4, 1e5
# Up to so many decades, these multiples of a power of ten get a number too.
_MULTIPLES = ((0.8, (1, 2, 3, 4, 5, 6, 8)), (2.5, (1, 2, 5)))
# A narrower axis may hold none of them, and is ticked like a linear one.
_NARROW_DECADES = 0.4


def plain_ticks(ax: Any) -> None:
    """0.5, 1 and 3 in place of 3x10^0. Call it once the ranges are final."""
    ticker = import_extra("matplotlib.ticker", "plot")
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() != "log" or low < _LEAST_PLAIN or high > _MOST_PLAIN:
            continue
        if isinstance(axis.get_major_locator(), ticker.FixedLocator):
            continue
        decades = np.log10(high / low)
        multiples = next((found for most, found in _MULTIPLES if decades < most), (1,))
        if decades < _NARROW_DECADES:
            axis.set_major_locator(ticker.MaxNLocator(6))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=12))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
