"""The lines below a datacard's rates: nuisances and directives."""

from collections.abc import Iterable

from countsig_hep.core import nearest
from countsig_hep.io.datacard._card import (
    ARGUMENTS,
    Card,
    CardLine,
    CardVariable,
    Entry,
    Gaussian,
    McStats,
    Nuisance,
    Product,
    RateParam,
    kind_of,
    parameter_name,
    to_number,
)
from countsig_hep.io.datacard._differences import CombineDifferences
from countsig_hep.io.datacard._edits import apply_edit
from countsig_hep.io.datacard._formulae import read_formula
from countsig_hep.io.datacard._groups import read_group
from countsig_hep.io.datacard._header import check_count
from countsig_hep.io.datacard._patterns import Budget, globbed
from countsig_hep.io.datacard._text import looks_like_entry, read_entry, read_range

_REFUSED = {
    "shapeU": "a shape variation without a constraint",
    "shapeL": "a shape interpolation that Combine itself no longer has",
    "discrete": "a choice among the functions of a RooWorkspace",
    "constr": "a constraint on a formula",
    "dFD": "a flat-topped constraint",
    "dFD2": "a flat-topped constraint",
}
_KNOWN = (*ARGUMENTS, "param", "flatParam", "rateParam", "extArg", "group", "autoMCStats")
# Without a range, a `param` lies within this many widths of its mean.
_PARAM_WIDTHS = 4


def read_body(
    lines: Iterable[CardLine], card: Card, budget: Budget, differences: CombineDifferences
) -> None:
    """Add the `lines` to the `card`."""
    counted, edited = 0, False
    declared: set[str] = set()
    groups = []
    for line in lines:
        if len(line.words) < 2 or line.words[0].startswith("--"):
            continue
        name, kind = parameter_name(line.words[0]), kind_of(line.words[1])
        declared.add(name)
        counted += kind in ARGUMENTS or kind == "param"
        if line.words[0].endswith("[nofloat]"):
            differences.add("nofloat", name)
        if line.words[:2] == ["nuisance", "edit"]:
            apply_edit(line, card, budget, differences)
            edited = True
        elif kind in ARGUMENTS:
            card.add(_nuisance(name, line, len(card.columns), differences))
        elif kind == "param":
            _param(name, line, card)
        elif kind == "rateParam":
            _rate_param(name, line, card, budget, differences)
        elif kind == "extArg":
            _external(name, line, card)
        elif kind == "autoMCStats":
            _mc_stats(line, card, budget)
        elif kind == "group":
            groups.append(line)
        elif kind == "flatParam":
            card.flat_params.add(name)
        elif kind in _REFUSED:
            raise line.error(
                f"'{name}' has the type {kind}, {_REFUSED[kind]}, which pyhf cannot express"
            )
        else:
            raise line.error(
                f"{name!r:.60} has the unknown type {kind!r:.40}; {nearest(kind[:40], _KNOWN)}"
            )
    declared.update(card.nuisances, card.gaussians, card.renamed)
    for line in groups:
        read_group(line, card, declared)
    for name in card.spared:
        if card.renamed.get(name, name) not in card.frozen:
            differences.add("partial_freeze", name)
    if not edited:
        check_count(card.header.get("kmax"), counted, "nuisances")


def _nuisance(name: str, line: CardLine, columns: int, differences: CombineDifferences) -> Nuisance:
    kind = kind_of(line.words[1])
    first = 2 + ARGUMENTS[kind]
    words, surplus = line.words[first : first + columns], line.words[first + columns :]
    if len(words) < columns:
        raise line.error(f"'{name}' has {len(words)} entries, but the card has {columns} columns")
    if surplus and all(map(looks_like_entry, surplus)):
        differences.add("surplus", name)
    arguments = tuple(line.value(word, f"the argument of {kind}") for word in line.words[2:first])
    # Most of a long row repeats a few words.
    meaning = {word: read_entry(word, kind, line) for word in dict.fromkeys(words)}
    entries: dict[int, Entry] = {
        column: entry for column, entry in enumerate(map(meaning.get, words)) if entry is not None
    }
    return Nuisance(name, kind, arguments, entries, line, name, line.words[1])


def _param(name: str, line: CardLine, card: Card) -> None:
    if len(line.words) < 4:
        raise line.error("write 'name param mean sigma [low,high]'")
    if "/" in line.words[3]:
        raise line.error(f"the param '{name}' has two widths, which pyhf cannot express")
    mean, sigma = line.value(line.words[2], "the mean"), line.value(line.words[3], "the width")
    if sigma <= 0:
        raise line.error(f"the width of the param '{name}' must be positive; got {sigma:g}")
    reach = _PARAM_WIDTHS * sigma
    bounds = read_range(line.words[4:], mean, line) or (mean - reach, mean + reach)
    first = card.gaussians.setdefault(name, Gaussian(mean, sigma, bounds, line))
    if (first.mean, first.sigma, first.bounds) != (mean, sigma, bounds):
        raise line.error(f"line {first.line.number} gives the param '{name}' other values")


def _rate_param(
    name: str, line: CardLine, card: Card, budget: Budget, differences: CombineDifferences
) -> None:
    if len(line.words) < 5:
        raise line.error("write 'name rateParam channel process value [low,high]'")
    _, _, channel, process, value, *rest = line.words
    start = to_number(value)
    if start is None:
        variable = CardVariable(line, formula=_formula(name, value, rest, line))
    else:
        variable = CardVariable(line, start, read_range(rest, start, line))
    first = card.variables.setdefault(name, variable)
    if first._replace(line=line) != variable:
        differences.add("redefined", name)

    wild = "*" in channel + process
    channels = globbed(channel, card.channels, wild, line, budget)
    columns = [
        card.channels[each][match]
        for each in channels
        for match in globbed(process, card.channels[each], wild, line, budget)
    ]
    if not columns:
        # They need only each exist: combineCards.py names channels that lack the process.
        budget.spend(len(card.columns) // 10, line)
        processes = {column.process for column in card.columns}
        if not channels or not globbed(process, processes, wild, line, budget):
            missing = f"process '{process}'" if channels else f"channel '{channel}'"
            raise line.error(f"the rateParam '{name}' matches no column: there is no {missing}")
    card.rate_params.append(RateParam(name, columns, line))


def _formula(name: str, text: str, rest: list[str], line: CardLine) -> Product:
    if ".root:" in text:
        raise line.error(f"the rateParam '{name}' is in a RooWorkspace, which cannot be read")
    variables = [parameter_name(word) for word in rest[0].split(",")] if rest else []
    return read_formula(name, text, variables, line)


def _external(name: str, line: CardLine, card: Card) -> None:
    _, _, value, *rest = *line.words, ""
    if ":" in value:
        raise line.error(f"the extArg '{name}' is in a RooWorkspace, which cannot be read")
    start = line.value(value, f"the value of the extArg '{name}'")
    if name in card.variables and card.variables[name].line.words[1] == "extArg":
        raise line.error(f"line {card.variables[name].line.number} already defines '{name}'")
    # Combine makes these before any rateParam, so this definition wins wherever it stands.
    bounds = (start, start) if rest[:1] == ["[const]"] else read_range(rest, start, line)
    card.variables[name] = CardVariable(line, start, bounds)


def _mc_stats(line: CardLine, card: Card, budget: Budget) -> None:
    pattern, _, *words = line.words
    if not words:
        raise line.error("write 'channel autoMCStats threshold [include-signal] [hist-mode]'")
    given = [line.value(word, "an argument of autoMCStats") for word in words[:3]]
    threshold, include_signal, mode = given + [0.0, 0.0, 1.0][len(given) :]
    if include_signal not in (0, 1):
        raise line.error(f"include-signal of autoMCStats must be 0 or 1; got {words[1]}")
    if mode not in (1, 2):
        raise line.error(f"autoMCStats with hist-mode {words[2]} cannot be read; 1 and 2 can")
    channels = globbed(pattern, card.channels, "*" in pattern, line, budget)
    if not channels:
        raise line.error(
            f"autoMCStats matches no channel '{pattern}'; {nearest(pattern, card.channels)}"
        )
    card.mc_stats |= dict.fromkeys(
        channels, McStats(threshold, include_signal == 1, mode == 1, line)
    )
