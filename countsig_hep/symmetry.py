"""A workspace with its lopsided variations made symmetric."""

import json
import logging
from collections.abc import Sequence
from typing import Any

from countsig_hep.core import jsonable, warn
from countsig_hep.io import check_model, sources, variations

__all__ = ["symmetrise"]

_log = logging.getLogger(__name__)


def symmetrise(workspace: Any, pattern: str | Sequence[str] = "*") -> Any:
    """A copy of a workspace in which variations keep half the difference of their two sides.

    With d = (hi - lo) / 2, a histosys becomes nominal + d and nominal - d, and a normsys becomes
    sqrt(1 + d^2) + d and its inverse. A variation whose sides are equal therefore vanishes.
    Symmetrising twice changes nothing more. The names of the changed variations go to the logger
    "countsig_hep", at the level INFO.

    Parameters
    ----------
    workspace : pyhf.Workspace, dict, str or path
        The workspace, its specification, or its file. It is left as it is.
    pattern : str or sequence of str, optional
        Shell patterns, such as "JE*", for the names of the variations. The default is all.

    Returns
    -------
    pyhf.Workspace
        The same channels, observations and measurements, with the new variations.

    Raises
    ------
    InputError
        If the workspace is not valid, or a pattern matches no histosys or normsys.

    Warns
    -----
    ValidityWarning
        If a sample's yield becomes negative at one sigma.

    Examples
    --------
    >>> from countsig_hep import symmetrise
    >>> workspace = symmetrise("workspaces/one_sided.json", "jer")
    >>> workspace["channels"][0]["samples"][0]["modifiers"][2]["data"]
    {'hi_data': [9.0, 4.0, 1.5], 'lo_data': [9.0, 4.0, 1.5]}
    """
    symmetriser = variations.Symmetriser(variations.as_patterns(pattern))
    found = sources.read_model(workspace, None, (), sources.Wish())
    # Unlike a deep copy, this also parts modifiers that several samples share.
    spec = json.loads(json.dumps(found.spec, default=jsonable))
    check_model({"channels": spec["channels"]})
    symmetriser.apply(spec)
    symmetriser.require_matches()
    _log.info("%s", symmetriser.summary())
    warn(*found.notes, *symmetriser.warnings())
    return sources.as_workspace(spec)
