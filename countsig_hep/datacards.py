"""Datacards of CMS Combine as pyhf workspaces."""

from collections.abc import Sequence
from typing import Any

from countsig_hep.core import warn
from countsig_hep.io import PathLike, sources

__all__ = ["read_datacard"]


def read_datacard(path: PathLike, mass: float | None = None, mask: str | Sequence[str] = ()) -> Any:
    """A Combine datacard, with counts or TH1 shapes, as a `pyhf.Workspace`.

    Parameters
    ----------
    path : str or path
        The card, which may be gzipped. Its ROOT files are sought in the working folder, and then
        in the card's.
    mass : float, optional
        What ``$MASS`` stands for. A card that uses it has no default.
    mask : str or sequence of str, optional
        Channels to leave out, as names or shell patterns.

    Returns
    -------
    pyhf.Workspace
        Its parameter of interest is "r", which scales all signals. It has no observations if the
        card has none. Its `model()` has Combine's likelihood. Its JSON, and a copy made by
        `pyhf.Workspace`, are the nearest plain workspace.

    Raises
    ------
    InputError
        If the card is faulty, contradicts its histograms, or uses what pyhf cannot express. The
        message gives the file, the line and the cause.

    Warns
    -----
    ValidityWarning
        Once, if a line does not do what it seems to, or can only be approximated.

    Examples
    --------
    >>> from countsig_hep import read_datacard
    >>> workspace = read_datacard("workspaces/counting_card.txt")
    >>> workspace.observations, workspace.model().config.poi_name
    ({'signal_region': [14.0], 'top_region': [118.0]}, 'r')
    """
    converted = sources.read_card(path, mass, sources.as_masks(mask))
    warn(*converted.notes)
    return sources.as_workspace(converted.spec)
