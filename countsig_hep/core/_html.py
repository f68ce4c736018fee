"""A result's tables and warnings as HTML, for a notebook.

Styles are inline, since viewers strip style sheets. Text takes the page's colour and all tints
are translucent, so that light and dark themes both work.
"""

from collections.abc import Sequence
from html import escape

from countsig_hep.core._cells import Header, Number, Rows, Tag, as_cell

_PLUS_MINUS = "\N{PLUS-MINUS SIGN}"
_RULE = "1px solid rgba(128,128,128,.55)"
_AMBER = "background:rgba(240,160,0,.2)"
_BLUE = "background:rgba(60,130,240,.22)"
_TABLE = "border-collapse:collapse;border:none;margin:0 0 .9em;color:inherit;font-size:inherit"
_CELL = "text-align:left;padding:.15em .8em;border:none"
_MONO = "font-family:monospace;white-space:pre"
_PILL = "padding:0 .45em;border-radius:.6em;font-weight:600;white-space:nowrap"
_PROSE = "max-width:55em;margin:0 0 .6em"


def page(warnings: Sequence[tuple[str, str]], tables: Sequence[Rows], notes: Sequence[str]) -> str:
    """`warnings` are (code, text). They come first, or a long table would hide them."""
    parts = [
        *(_warning(code, text) for code, text in warnings),
        *(_table(rows) for rows in tables if rows),
        *(f'<p style="{_PROSE}">{escape(note)}</p>' for note in notes),
    ]
    # These classes keep MathJax from typesetting a name with dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _warning(code: str, text: str) -> str:
    style = f"{_PROSE};{_AMBER};border-left:4px solid #e69500;padding:.35em .7em"
    tag = f'<span style="{_MONO}">[{escape(code)}]</span>'
    return f'<p style="{style}"><b>Warning</b> {tag} {escape(text)}</p>'


def _table(rows: Rows) -> str:
    head = ""
    if isinstance(rows[0], Header):
        titles = "".join(f'<th scope="col" style="{_CELL}">{_text(x)}</th>' for x in rows[0])
        head = f'<thead><tr style="border-bottom:{_RULE}">{titles}</tr></thead>'
        rows = rows[1:]
    widths = [max(map(_before_point, column)) for column in zip(*rows, strict=True)]
    body = "".join(_row(row, widths) for row in rows)
    style = f"{_TABLE};border-top:{_RULE};border-bottom:{_RULE}"
    return f'<table style="{style}">{head}<tbody>{body}</tbody></table>'


def _row(row: Sequence[object], widths: Sequence[int]) -> str:
    cells = [f'<th scope="row" style="{_CELL};font-weight:normal">{_text(row[0])}</th>']
    for value, width in zip(row[1:], widths[1:], strict=True):
        cells.append(f'<td style="{_CELL}">{_value(value, width)}</td>')
    return f"<tr>{''.join(cells)}</tr>"


def _before_point(value: object) -> int:
    """The width of a number left of its decimal point, on which a column is aligned."""
    cell = as_cell(value)
    if not isinstance(cell, Number):
        return 0
    return len(cell.head.partition(".")[0].partition("e")[0])


def _value(value: object, width: int) -> str:
    cell = as_cell(value)
    if isinstance(cell, Tag):
        return f'<span style="{_PILL};{_AMBER if cell.doubted else _BLUE}">{_text(cell)}</span>'
    if isinstance(cell, Number):
        style = f"{_MONO};padding-left:{width - _before_point(cell)}ch"
        return f'<span style="{style}">{escape(cell.text(_PLUS_MINUS))}</span>'
    return _text(cell)


def _text(value: object) -> str:
    return escape(str(as_cell(value)))
