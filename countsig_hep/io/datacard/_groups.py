"""`group` lines, as lists of the model's parameters."""

from countsig_hep.io.datacard._card import Card, CardLine, parameter_name
from countsig_hep.io.datacard._model import Draft

# Combine's own group, and how the names of its members begin.
_MC_GROUP, _MC_PREFIX = "autoMCStats", "prop_bin"


def read_group(line: CardLine, card: Card, declared: set[str]) -> None:
    """Once all edits are made. A member may have the name from before a renaming."""
    if line.words[2:3] not in (["="], ["+="]):
        raise line.error("write 'name group = nuisance ...', or += to add to a group")
    members = card.groups.setdefault(line.words[0], [])
    for member in map(parameter_name, line.words[3:]):
        if member not in declared:
            raise line.error(f"the group '{line.words[0]}' has the unknown member {member!r:.60}")
        is_current = member in card.nuisances or member in card.gaussians
        members.append(member if is_current else card.renamed.get(member, member))


def settle_groups(draft: Draft) -> None:
    """Once all parameters are declared, keep the members that are among them."""
    card = draft.card
    own = {*card.nuisances, *card.variables, *card.gaussians}
    mc_terms = [name for name in draft.settings if name.startswith(_MC_PREFIX) and name not in own]
    if mc_terms:
        card.groups.setdefault(_MC_GROUP, []).extend(mc_terms)
    for name, members in card.groups.items():
        card.groups[name] = [each for each in dict.fromkeys(members) if each in draft.settings]
