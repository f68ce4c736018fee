"""Toys: one importance-sampled, preselected sample behind every tail probability.

To follow one Z, read in this order:

1. `_proposal`: toys are drawn from a mixture that reaches into the tail, and so have weights.
2. `_statistic`: a toy's r takes two fits, which is where the time goes.
3. `_prediction`: the first fits train a cheap prediction of r, for all drawn toys.
4. `_preselection`: further fits go mostly to the toys that are predicted near the threshold.
5. `_weights`: the fitted toys are reweighted to stand for all drawn ones.
6. `_sample`: `ToySample.grow` takes the five steps above, with the `_weight_check`.
7. `_tails`: the weights of the toys beyond the observed r sum to p, which gives Z and its error.
8. `_method`: `Toys` answers with that tail, and grows the sample as far as `_growth` asks and
   `_settings` allows.

`Toys` reaches its sample through a `PoiRange` (`_range`, `_poi_grid`). For a Z that is the one
value 0; for a limit, it lets one sample serve many values, or two after a large excess (`_excess`).
A global significance takes the same steps with toys that several models read (`_joint`,
`_largest`). So do the two other ensembles of a fragile result, with proposals of their own
(`_ensembles`, `_averaged`, `_priors`, `_ensemble_method`, `_ensemble_search`). All these methods
share `_base`.
"""

from countsig_hep.methods.toys._ensemble_method import EnsembleToys
from countsig_hep.methods.toys._ensemble_search import EnsembleSearch
from countsig_hep.methods.toys._ensembles import AVERAGED, ENSEMBLES, NOMINAL
from countsig_hep.methods.toys._excess import ExcessToys, has_large_excess
from countsig_hep.methods.toys._growth import PILOT
from countsig_hep.methods.toys._largest import LargestExcessToys
from countsig_hep.methods.toys._method import Toys
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._settings import ToySettings, toy_settings
from countsig_hep.methods.toys._weight_check import UnsoundWeightsError

__all__ = [
    "AVERAGED",
    "ENSEMBLES",
    "NOMINAL",
    "PILOT",
    "EnsembleSearch",
    "EnsembleToys",
    "ExcessToys",
    "LargestExcessToys",
    "Proposal",
    "ToySettings",
    "Toys",
    "UnsoundWeightsError",
    "has_large_excess",
    "toy_settings",
]
