"""How analyses name data, nominal histograms and variations.

The words are those of TRExFitter, HistFactory, HistFitter, Combine, coffea and cabinetry. A name
is judged by its whole words, so that "metadata" is no data and "pileup" no upward variation.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Literal, TypeAlias

Side: TypeAlias = Literal["up", "down"]
Words: TypeAlias = tuple[str, ...]

_SIDES: dict[Side, Words] = {
    "up": ("up", "high", "hi", "plus", "pos"),
    "down": ("down", "dn", "dw", "do", "low", "lo", "minus", "neg"),
}
SIDE_WORDS = {word: side for side, spellings in _SIDES.items() for word in spellings}
# The others also name real samples, as in W_plus and DY_low_mass.
PLAIN_SIDE_WORDS = frozenset(["up", "down", "dn", "dw"])
NOMINAL_WORDS = frozenset(["nominal", "nom", "nosys", "nosyst"])
_VARIATION = re.compile(
    r"sys|systs?|systematics?|var|variations?|shifts?|alt|sigma|je[scr]|jm[sr]|pdf|[if]sr|scale"
    r"|mu[rf]|hdamp|btag|pileup|prw|orig|norm"
)
# ATLAS's __1up and __1down, and TRExFitter's copy of a histogram with regular bins.
_VARIATION_ENDINGS = (("1", "up"), ("1", "down"), ("reg", "bin"))
_DATA = re.compile(r"(h|obs|real|pseudo|toy|asimov)?data(obs)?|asimov|observed")
_CMS_DATA = re.compile(
    r"(?<![a-z])(Single|Double)(Muon|Electron|EG)|EGamma|MuonEG|JetHT|JetMET|Run20\d\d[A-H](?![A-Za-z])"
)
_NOT_MEASURED = re.compile(r"(pseudo|toy|asimov)(data)?")
# A background that is estimated from data.
_ESTIMATE = re.compile(
    r"dd|from|based|fakes?|qcd|multijets?|nonprompt|prompt|misid|flips?|est|estimated?|embed\w*"
    r"|templates?|sidebands?|abcd|minus|sub|subtracted|bkg|background|mc"
)
# These say nothing of what a histogram holds.
_FILLER = re.compile(r"h|hists?|histo|obs|nom|nominal|run|all|total|[scv]r|\d+")
_TOTAL = re.compile(r"tot|total|sum|all")
_SUMMED = re.compile(r"bkgs?|backgrounds?|mc|sm|sig|signal|procs|overall|covar")
_SIMULATION = re.compile(r"bkgs?|backgrounds?|mc|sm|stack")
_SIGNAL = re.compile(r"sig|signals?")
# These tell another simulation of one process from the first.
_GENERATOR = re.compile(r"herwig|pythia|sherpa|powheg|madgraph|amcatnlo|ps|afii|af|fastsim")
_AXIS_OF_VARIATIONS = re.compile(r"sys|systs?|systematics?|variations?|shifts?")
# These mean "nominal" only among labels that are known to be variations.
UNVARIED_WORDS = frozenset(["central", "default", "none", "base", "baseline", "noshift"])
_WORD = re.compile(r"[A-Z]{2,}(?=(?:up|down|dn)(?![a-z]))|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_GLUED_SIDE = re.compile(r"(?!(?:pile|gro|set|back)up$)(.{2,})(up|down)")


def words_of(name: str) -> Words:
    """In lower case: "ttbar_JESUp" is ttbar, jes and up."""
    found: list[str] = []
    for word in map(str.lower, _WORD.findall(name)):
        glued = _GLUED_SIDE.fullmatch(word)
        found += glued.groups() if glued else [word]
    return tuple(found)


def side_of(words: Words) -> Side | None:
    return next((SIDE_WORDS[word] for word in reversed(words) if word in SIDE_WORDS), None)


def names_a_systematic(words: Words) -> bool:
    return words[-2:] in _VARIATION_ENDINGS or any(map(_VARIATION.fullmatch, words))


def names_a_generator(words: Words) -> bool:
    return any(map(_GENERATOR.fullmatch, words))


def are_variations(labels: Sequence[str], axis_name: str = "") -> bool:
    """Whether the labels of an axis stand for the same events again and again."""
    if any(map(_AXIS_OF_VARIATIONS.fullmatch, words_of(axis_name))):
        return True
    if any(label.lower() in NOMINAL_WORDS for label in labels):
        return True
    names = [words_of(label) for label in labels]
    # Any one sign may be chance: low_met and high_met are regions, and btag is a cut.
    # A bare "up" and "down" among other labels are quarks.
    few = len(labels) <= 3
    for words, is_paired in zip(names, paired(names), strict=True):
        signs = [is_paired, not PLAIN_SIDE_WORDS.isdisjoint(words), names_a_systematic(words)]
        if sum(signs) >= 2 and (len(words) > 1 or few):
            return True
    return False


def numbers_variations(axis_name: str) -> bool:
    """For an axis without labels. Its whole name counts, since a shift may be a length."""
    words = set(words_of(axis_name)) - {"index", "idx", "id"}
    return bool(words) and all(map(_AXIS_OF_VARIATIONS.fullmatch, words)) and "shift" not in words


def unvaried_member(names: Sequence[str | None]) -> int | None:
    """Of a stack of variations, which has lost its axis's name, the one that is not varied."""
    labels = [name for name in names if name is not None]
    found = [name for name in labels if not name or name.lower() in UNVARIED_WORDS]
    if len(found) != 1 or len(labels) < len(names):
        return None
    varied = any(names_a_systematic(w) or names_a_generator(w) for w in map(words_of, labels))
    return labels.index(found[0]) if varied or are_variations(labels) else None


def paired(names: Sequence[Words]) -> list[bool]:
    """Whether each names one side of something whose other side is there too."""
    stems = [tuple(word for word in words if word not in SIDE_WORDS) for words in names]
    present = set(zip(stems, map(side_of, names), strict=True))
    return [
        side_of(words) is not None and {(stem, "up"), (stem, "down")} <= present
        for stem, words in zip(stems, names, strict=True)
    ]


def side_spellings(side: Side, before: str) -> Iterator[str]:
    """What {side} may stand for after the text `before`, the most usual first."""
    underscores = len(before) - len(before.rstrip("_"))
    for joint in ("", "_", "__1"[min(underscores, 2) :]):
        for word in _SIDES[side]:
            for spelling in (word, word.capitalize(), word.upper()):
                yield joint + spelling


def without_nominal(name: str) -> str:
    """Makes ttbar of ttbar_nominal."""
    return re.sub(rf"[\W_]*({'|'.join(NOMINAL_WORDS)})$", "", name, flags=re.IGNORECASE) or name


def mentions_data(name: str) -> bool:
    words = words_of(name)
    if "driven" in words:
        return False
    if words in (("obs",), ("h", "obs")):  # Within a name, HistFitter's obs means nothing.
        return True
    return any(map(_DATA.fullmatch, words)) or bool(_CMS_DATA.search(name))


def is_data(name: str, shared: Collection[str] = ()) -> bool:
    """`shared` are the words that all its neighbours have, such as the name of their region."""
    if not mentions_data(name):
        return False
    own = _telling_words(name, shared)
    if any(map(_ESTIMATE.fullmatch, own)):
        return False
    # data_ee is data, but zjets_data may well be an estimate.
    if _CMS_DATA.search(name) or not own:
        return True
    return bool(_DATA.fullmatch(own[0]) or _NOT_MEASURED.fullmatch(own[0]))


def is_measured(data_name: str) -> bool:
    """Not so Asimov data and pseudo-data."""
    return not any(map(_NOT_MEASURED.fullmatch, words_of(data_name)))


def is_total(name: str, shared: Collection[str] = ()) -> bool:
    """Such as total_background, which fits write beside the samples."""
    if not any(map(_TOTAL.fullmatch, set(words_of(name)).difference(shared))):
        return False
    return all(
        _TOTAL.fullmatch(word) or _SUMMED.fullmatch(word) for word in _telling_words(name, shared)
    )


def may_be_total(name: str, shared: Collection[str] = ()) -> bool:
    """Such as a plain "background", but not background1."""
    own = [word for word in words_of(name) if word not in shared and word != "h"]
    return bool(own) and all(map(_SIMULATION.fullmatch, own))


def mentions_signal(name: str) -> bool:
    return any(map(_SIGNAL.fullmatch, words_of(name)))


def _telling_words(name: str, shared: Collection[str]) -> list[str]:
    return [word for word in words_of(name) if word not in shared and not _FILLER.fullmatch(word)]
