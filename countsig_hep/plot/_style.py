"""An experiment's style and label, and the room that every plot leaves for that label."""

import contextlib
import importlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from countsig_hep.core import InputError, MissingExtraError, import_extra, nearest
from countsig_hep.plot._text import FALLBACK_FONT, FALLBACK_MATH_FONT, typeset

_EXPERIMENTS = ("ALICE", "ATLAS", "CMS", "DUNE", "LHCb")
# mplhep starts a label about this share of the axes below the top of the frame.
_INSET = 0.05
_NAME_SIZE = 1.3
_WIDEST_LINE = 3.0


class _Room(NamedTuple):
    """The height to keep free for a label, in units of the font size."""

    inside: float
    above: float


# A label that is added later may be in either place, and may have three lines inside the frame.
_ROOM = ContextVar("room", default=_Room(inside=3.2, above=1.6))  # noqa: B039


@dataclass(frozen=True)
class Label:
    """As in "ATLAS Internal; 139 fb^{-1}": the `experiment`, the `status` and the `details`."""

    experiment: str
    status: str
    details: str

    @classmethod
    def read(cls, text: str, style: str | None) -> "Label":
        """An experiment's `style` supplies the name, if the text does not start with one."""
        heading, _, details = text.partition(";")
        words = heading.split()
        owner = [name for name in _EXPERIMENTS if (style or "").lower().startswith(name.lower())]
        if not (words and words[0].lower().startswith(tuple(map(str.lower, _EXPERIMENTS)))):
            words = owner + words
        if not words:
            raise InputError(
                f"the label must start with a name, as in 'ATLAS Internal'; got {text!r}"
            )
        return cls(words[0], " ".join(words[1:]), details.strip())

    @property
    def above(self) -> bool:
        """CMS writes its label above the frame, and the others inside."""
        return self.experiment.upper().startswith("CMS")

    @property
    def room(self) -> _Room:
        return _Room(0, 1.6) if self.above else _Room(2.5 if self.details else 1.3, 0)

    def draw(self, ax: Any) -> None:
        """Offsets are in points, so that the parts stay together when the layout changes."""
        size, italic_name = font_size(), self.experiment.upper() == "ATLAS"

        def write(text: str, xy: tuple[float, float], shift: tuple[float, float], **kw: Any) -> Any:
            offset = (shift[0] * size, shift[1] * size)
            options = {"xycoords": "axes fraction", "va": "baseline", "annotation_clip": False}
            return ax.annotate(
                typeset(text), xy, offset, textcoords="offset points", **options | kw
            )

        corner, rise = ((0.0, 1.0), 0.4) if self.above else ((_INSET, 1 - _INSET), -1.0)
        name = write(
            self.experiment,
            corner,
            (0, rise),
            fontsize=_NAME_SIZE * size,
            fontweight="bold",
            fontstyle="italic" if italic_name else "normal",
        )
        if self.status:
            after_name = (name, "axes fraction")
            slant = "italic" if self.above else "normal"
            write(self.status, (1, corner[1]), (0.4, rise), xycoords=after_name, fontstyle=slant)
        if self.details and self.above:
            write(self.details, (1, 1), (0, rise), ha="right", fontsize=0.85 * size)
        elif self.details:
            write(self.details, corner, (0, rise - 1.3), fontsize=0.9 * size)


@dataclass(frozen=True)
class Look:
    """A style and a label, both checked, for plots that go straight to a file."""

    settings: Any
    label: Label | None

    @classmethod
    def named(cls, style: str | None, label: str | None) -> "Look":
        settings = {} if style is None else _settings(style)
        return cls(settings, None if label is None else Label.read(label, style))

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Plots made within have the style, and leave just the room that the label needs."""
        token = _ROOM.set(self.label.room if self.label else _Room(0, 0))
        logger = logging.getLogger("matplotlib.mathtext")
        logger.addFilter(_not_about_root_signs)
        try:
            with import_extra("matplotlib.style", "plot").context(self.settings):
                yield
        finally:
            logger.removeFilter(_not_about_root_signs)
            _ROOM.reset(token)

    def add_label(self, ax: Any) -> None:
        if self.label:
            self.label.draw(ax)
            add_fallback_font(ax)


def _settings(style: str) -> Any:
    """A style of matplotlib's or of mplhep's, by its name in any case."""
    library = import_extra("matplotlib.style", "plot").available
    known: dict[str, Any] = {name: name for name in ("default", *library)}
    if str(style).lower() not in map(str.lower, known):
        try:
            mplhep = importlib.import_module("mplhep")
        except ImportError as error:
            raise MissingExtraError(
                f"the style '{style}' is not one of matplotlib's, and the experiments' styles "
                f"need mplhep: pip install mplhep, or the extra 'countsig-hep[plot]'"
            ) from error
        # Those that set their text with LaTeX would run users' text as code.
        known |= {
            name: settings
            for name, settings in vars(mplhep.style).items()
            if isinstance(settings, dict) and name[0] != "_" and not settings.get("text.usetex")
        }
    for name, settings in known.items():
        if name.lower() == str(style).lower():
            return settings
    names = [name for name in (*_EXPERIMENTS, *known) if name in known and name[0] != "_"]
    raise InputError(f"there is no style '{style}'; {nearest(str(style), dict.fromkeys(names))}")


def font_size() -> float:
    return float(import_extra("matplotlib", "plot").rcParams["font.size"])


def line_width() -> float:
    """That of a result's curve. It follows the font, since some styles' own lines are hairlines."""
    return min(font_size() / 5.5, _WIDEST_LINE)


def title_pad() -> float:
    """The points between the frame and a title that clears a label above the frame."""
    usual = float(import_extra("matplotlib", "plot").rcParams["axes.titlepad"])
    return usual + _ROOM.get().above * font_size()


def label_room(height: float) -> float:
    """The share of axes of this `height`, in points, that a label inside the frame takes."""
    lines = _ROOM.get().inside
    return _INSET + (lines + 0.3) * font_size() / height if lines else 0.0


def below_label(ax: Any) -> Any:
    """The coordinates of the axes, moved down past the room for a label inside the frame."""
    transforms, lines = import_extra("matplotlib.transforms", "plot"), _ROOM.get().inside
    inset = transforms.Affine2D().translate(0, -_INSET if lines else -0.01)
    inches = lines * font_size() / 72
    text = transforms.ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    return inset + ax.transAxes + text


def add_fallback_font(artist: Any) -> None:
    """Without it, a character that the style's font lacks is drawn as a box."""
    fonts = import_extra("matplotlib.font_manager", "plot")
    for text in artist.findobj(import_extra("matplotlib.text", "plot").Text):
        unusual = {ord(character) for character in text.get_text() if not character.isascii()}
        if not unusual:
            continue
        font = fonts.get_font(fonts.findfont(text.get_fontproperties()))
        if all(map(font.get_char_index, unusual)) or FALLBACK_FONT in text.get_fontfamily():
            continue
        # Mathtext uses the first font alone, even for the words around a formula.
        has_math = "$" in text.get_text()
        families = text.get_fontfamily()
        text.set_fontfamily([FALLBACK_FONT, *families] if has_math else [*families, FALLBACK_FONT])
        text.set_math_fontfamily(FALLBACK_MATH_FONT)


def _not_about_root_signs(record: logging.LogRecord) -> bool:
    """In mplhep's fonts, matplotlib complains of each root sign that it then draws correctly."""
    return "__radicalbig__" not in record.getMessage()
