"""XML as a tree of elements that know their lines. No DTD is opened, and no entity expanded."""

import json
import math
import re
from dataclasses import dataclass, field
from xml.parsers import expat

from countsig_hep.core import InputError, listing, nearest
from countsig_hep.io.histfactory._conventions import LARGEST_NUMBER, as_bound

# Of all files of a model together. An element takes about 1 kB.
MAX_XML_BYTES = 128 * 2**20
MAX_XML_ELEMENTS = 500_000
MAX_XML_DEPTH = 3  # No tag of HistFactory lies deeper.
# All attributes of a tag are built before any can be refused.
MAX_XML_ATTRIBUTES = 4_000_000

_PLAIN_DOCTYPE = re.compile(
    rb"""<!DOCTYPE\s+\w+(?:\s+(?:SYSTEM|PUBLIC)(?:\s*(?:"[^"<]*"|'[^'<]*')){1,2})?\s*>"""
)
_PLACE = "InputFile HistoPath HistoName"
_SIDES = "HistoFileLow HistoPathLow HistoNameLow HistoFileHigh HistoPathHigh HistoNameHigh"
# For each tag: its attributes, and its children.
_SCHEMA = {
    "": ("", "Combination Channel"),
    "Combination": ("OutputFilePrefix Mode", "Function Input Measurement"),
    "Function": ("Name Expression Dependents", ""),
    "Input": ("", ""),
    "Measurement": (
        "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
        "POI ParamSetting ConstraintTerm Asimov",
    ),
    "POI": ("", ""),
    "ParamSetting": ("Val Const", ""),
    "ConstraintTerm": ("Type RelativeUncertainty", ""),
    "Asimov": ("Name FixParams", ""),
    "Channel": (f"Name {_PLACE}", "Data StatErrorConfig Sample"),
    "Data": (f"Name {_PLACE}", ""),
    "StatErrorConfig": ("RelErrorThreshold ConstraintType", ""),
    "Sample": (
        f"Name NormalizeByTheory {_PLACE}",
        "StatError HistoSys OverallSys ShapeSys NormFactor ShapeFactor",
    ),
    "StatError": (f"Activate {_PLACE}", ""),
    "HistoSys": (f"Name {_SIDES}", ""),
    "OverallSys": ("Name Low High", ""),
    "ShapeSys": (f"Name ConstraintType {_PLACE}", ""),
    "NormFactor": ("Name Val Low High Const", ""),
    "ShapeFactor": (f"Name Const {_PLACE}", ""),
}


@dataclass
class XmlElement:
    tag: str
    attributes: dict[str, str]
    source: str
    line: int
    children: list["XmlElement"] = field(default_factory=list)
    text: str = ""

    def error(self, cause: str) -> InputError:
        name = self.attributes.get("Name")
        label = f"{self.tag} {name!r:.100}" if name else self.tag
        return InputError(f"{self.source}, line {self.line}, {label}: {cause}")

    def all(self, tag: str) -> list["XmlElement"]:
        return [child for child in self.children if child.tag == tag]

    def named(self, tag: str) -> dict[str, "XmlElement"]:
        found: dict[str, XmlElement] = {}
        for child in self.all(tag):
            if found.setdefault(child.name, child) is not child:
                raise child.error(f"this {self.tag} has another {tag} of the same name")
        return found

    def get(self, attribute: str, default: str = "") -> str:
        return self.attributes.get(attribute, default)

    @property
    def name(self) -> str:
        if not self.get("Name"):
            raise self.error("it has no Name")
        return self.get("Name")

    def number(self, attribute: str, default: float | None = None) -> float:
        if attribute not in self.attributes:
            if default is None:
                raise self.error(f"it has no {attribute}")
            return default
        text = self.attributes[attribute]
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        is_bound = self.tag == "NormFactor" and attribute != "Val"
        if math.isnan(value) or "_" in text or (abs(value) >= LARGEST_NUMBER and not is_bound):
            raise self.error(f"{attribute}={text!r:.40} is not a finite number")
        return as_bound(value) if is_bound else value

    def flag(self, attribute: str) -> bool:
        text = self.get(attribute, "False")
        if text not in ("True", "true", "False", "false"):
            raise self.error(f"{attribute}={text!r:.40} is neither True nor False")
        return text.lower() == "true"

    def is_poisson(self, default: str) -> bool:
        text = self.get("ConstraintType", default)
        if text not in ("Poisson", "Pois", "Gaussian", "Gauss"):
            raise self.error(f"ConstraintType={text!r:.40} is neither Poisson nor Gaussian")
        return text.startswith("Pois")


class XmlParser:
    """Parses the files of one model, which share the limits."""

    def __init__(self) -> None:
        self.bytes = 0
        self.elements = 0

    def parse(self, raw: bytes, source: str) -> XmlElement:
        """The top element. Tags and attributes that HistFactory does not have are refused."""
        self.bytes += len(raw)
        if self.bytes > MAX_XML_BYTES:
            raise InputError(
                f"with {source}, the XML is larger than the limit of {MAX_XML_BYTES // 2**20} MiB"
            )
        if raw.count(b"=") > MAX_XML_ATTRIBUTES:
            raise InputError(
                f"{source} has more than the limit of {MAX_XML_ATTRIBUTES:,} attributes"
            )
        try:
            return self._tree(raw, source)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:  # or an unknown encoding
            raise InputError(f"{source} is not valid XML: {error}") from None

    def _tree(self, raw: bytes, source: str) -> XmlElement:
        encoding = json.detect_encoding(raw)
        is_wide = not encoding.startswith("utf-8")
        if is_wide:
            raw = raw.decode(encoding).encode()
        # Under a DOCTYPE, expat would drop an unknown entity from an attribute without a word.
        raw = _PLAIN_DOCTYPE.sub(lambda found: b"\n" * found[0].count(b"\n"), raw)
        parser = expat.ParserCreate("utf-8" if is_wide else None)
        parser.buffer_text = True
        stack = [XmlElement("", {}, source, 0)]
        texts: list[list[str]] = [[]]

        def start(tag: str, attributes: dict[str, str]) -> None:
            element = XmlElement(tag, attributes, source, parser.CurrentLineNumber)
            self._check(element, stack)
            stack[-1].children.append(element)
            stack.append(element)
            texts.append([])

        def end(_: str) -> None:
            stack.pop().text = "".join(texts.pop())

        def refuse_declarations(*_: object) -> None:
            raise InputError(
                f"{source}, line {parser.CurrentLineNumber}: the DOCTYPE has declarations of its "
                f"own. Entities are not expanded; write their text in place"
            )

        parser.StartElementHandler = start
        parser.EndElementHandler = end
        parser.CharacterDataHandler = lambda text: texts[-1].append(text)
        parser.StartDoctypeDeclHandler = refuse_declarations
        parser.Parse(raw, True)
        return stack[0].children[0]

    def _check(self, element: XmlElement, parents: list[XmlElement]) -> None:
        self.elements += 1
        if self.elements > MAX_XML_ELEMENTS:
            raise element.error(f"the XML has more than the limit of {MAX_XML_ELEMENTS:,} elements")
        if len(parents) > MAX_XML_DEPTH:
            raise element.error(f"it is nested deeper than the limit of {MAX_XML_DEPTH} levels")
        parent = parents[-1].tag
        tags = _SCHEMA[parent][1].split()
        if element.tag not in tags:
            if not parent:
                raise element.error("this is not HistFactory's XML, which opens with <Combination>")
            known = f"; it may hold {listing(tags, 6)}" if tags else ""
            raise element.error(f"this element cannot be read in a {parent}{known}")
        attributes = _SCHEMA[element.tag][0].split()
        for name in element.attributes:
            if name not in attributes:
                hint = nearest(name[:100], attributes)
                raise element.error(f"the attribute {name!r:.60} is unknown; {hint}")
