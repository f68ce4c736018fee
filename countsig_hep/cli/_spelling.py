"""The names of commands and options as people type them."""

import re

import click

from countsig_hep.cli._values import DASHES, PLUS_MINUS, as_number, mistake_in_number

_OTHER_NAMES = {
    "symmetrize": "symmetrise",
    "pre-fit": "prefit",
    "confidence-level": "cl",
    "n-toys": "ntoys",
    "cross-check": "crosscheck",
    "cut-scan": "cutscan",
}


def usual_name(typed: str) -> str:
    """Of a command, or of an option without its leading dashes."""
    name = re.sub(f"[_{DASHES}]", "-", typed.lower())
    return _OTHER_NAMES.get(name, name)


def usual_option(word: str) -> str:
    """A word such as "-CL=95", or one pasted with a long dash, as "--cl=95"."""
    found = re.fullmatch(rf"[-{DASHES}]{{1,2}}([^=]+)(=.*)?", word, re.DOTALL)
    return f"--{usual_name(found[1])}{found[2] or ''}" if found else word


def respelt(command: click.Command, words: list[str]) -> list[str]:
    """The words, with each long option in its usual spelling. Values are left as they are."""
    counts = {
        name: 0 if option.is_flag or option.count else option.nargs
        for option in command.params
        if isinstance(option, click.Option)
        for name in (*option.opts, *option.secondary_opts)
    }
    done: list[str] = []
    rest = list(words)
    while rest and rest[0] != "--":
        word = rest.pop(0)
        if word not in counts and usual_option(word).partition("=")[0] in counts:
            word = usual_option(word)
        count = counts.get(word, 0)
        values = rest[:count]
        del rest[:count]
        if count == 1 and values:
            values[0] += _take_uncertainty(values[0], rest)
        done += [word, *values]
    return done + rest


def _take_uncertainty(value: str, rest: list[str]) -> str:
    """The shell splits "3 +- 1" into words. Joined again, they get the message on that mistake."""
    if as_number(value) is None or not rest or not re.match(rf"{PLUS_MINUS}[\d.%]*$", rest[0]):
        return ""
    sign = rest.pop(0)
    return sign + rest.pop(0) if rest and re.fullmatch(PLUS_MINUS, sign) else sign


def on_stray_words(words: list[str]) -> str:
    """The message for words that belong to no option."""
    text = f"Got unexpected extra argument{'s' if len(words) > 1 else ''} ({' '.join(words)})."
    if words[0] in ("-", "to", *DASHES):
        return f"{text} Write a range as two numbers, as in --range 600 900."
    if "," in words[0] and (advice := mistake_in_number(words[0])):
        return f"{text} {advice.capitalize()}."
    return (
        f"{text} Repeat an option for each of its values, and put quotes around a value with "
        f"spaces or wildcards."
    )
