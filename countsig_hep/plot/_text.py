"""Users' text in plots: ROOT's notation and valid mathtext are typeset, and all else stays text."""

import itertools
import re
import unicodedata

from countsig_hep.core import import_extra, printable

# Matplotlib brings this font, and it has the symbols that the experiments' fonts lack.
FALLBACK_FONT, FALLBACK_MATH_FONT = "DejaVu Sans", "dejavusans"
# ROOT's commands that mathtext spells differently.
_RENAMED = {"it": "mathit", "bf": "mathbf", "rm": "mathrm", "void": "", "GT": ">", "LT": "<"}
_SPECIAL = {"%": r"\%", "&": "&", " ": r"\ ", "~": r"\sim "}
_ROOT_MARKUP = re.compile(r"#[A-Za-z]+|[_^]\{")
_SYMBOLS = {"<=": "≤", ">=": "≥"}
# Deeper nesting takes mathtext's parser a very long time.
_MOST_DEPTH, _MOST_CHARACTERS = 5, 400
_LONGEST_NAME = 36


def typeset(text: str) -> str:
    """`text` as a matplotlib label that cannot raise."""
    # A thin or non-breaking space, as pasted from a paper, is a space.
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in str(text))
    text = "\n".join(printable(line) for line in text.split("\n"))
    candidate = text if "$" in text else _from_root(text)
    return candidate if "$" not in candidate or _parses(candidate) else text.replace("$", r"\$")


def name_text(name: str) -> str:
    """The name of a channel, sample or parameter on one line, without its middle if it is long."""
    name = name.replace("\n", " ")
    half = _LONGEST_NAME // 2
    return typeset(name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}")


def selection_text(text: str) -> str:
    for written, symbol in _SYMBOLS.items():
        text = text.replace(f" {written} ", f" {symbol} ")
    return typeset(text)


def _from_root(text: str) -> str:
    """Each word with ROOT's markup becomes mathtext, upright as ROOT draws it."""
    words, depth = [""], 0
    for character in text:
        depth += (character == "{") - (character == "}")
        if character.isspace() and depth <= 0:
            words += [character, ""]
        else:
            words[-1] += character
    return "".join(
        rf"$\mathrm{{{_math(word)}}}$" if _ROOT_MARKUP.search(word) else word for word in words
    )


def _math(word: str) -> str:
    word = "".join(_SPECIAL.get(character, character) for character in word)
    # Without braces, ROOT leaves these as they are.
    word = re.sub(r"_(?!\{)", r"\\_", word)

    def command(found: re.Match[str]) -> str:
        name = _RENAMED.get(found[1], found[1])
        return f"\\{name}" if name.isalpha() else name

    return re.sub(r"#([A-Za-z]+)", command, word)


def _parses(text: str) -> bool:
    depths = itertools.accumulate((character == "{") - (character == "}") for character in text)
    if len(text) > _MOST_CHARACTERS or max(depths) > _MOST_DEPTH:
        return False
    parser = import_extra("matplotlib.mathtext", "plot").MathTextParser("path")
    # The style's own font would complain of symbols that the fallback font is going to supply.
    font = import_extra("matplotlib.font_manager", "plot").FontProperties(
        family=FALLBACK_FONT, math_fontfamily=FALLBACK_MATH_FONT
    )
    try:
        for line in text.split("\n"):
            if (line.count("$") - line.count(r"\$")) % 2:
                return False
            parser.parse(line or " ", prop=font)
    except (ValueError, RecursionError):
        return False
    return True
