"""Taking a model's pdf apart into its channels and its constraint terms."""

from dataclasses import dataclass, field

from countsig_hep.io.histfactory._roofit._buffer import MAX_DEPTH
from countsig_hep.io.histfactory._roofit._constraints import CONSTRAINT_KINDS
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory._roofit._variables import argument

_OF_COMBINE = ("RooSimultaneousOpt", "RooProdPdfOpt", "SimpleGaussianConstraint")


@dataclass
class PdfParts:
    channels: dict[str, RooObject] = field(default_factory=dict)  # each a RooRealSumPdf
    # By name: ROOT counts a constraint once, however many channels hold it.
    constraints: dict[str, RooObject] = field(default_factory=dict)
    category: str | None = None  # that tells the channels apart; None for a single one

    def add_constraint(self, pdf: RooObject) -> None:
        if pdf.kind in _OF_COMBINE:
            raise pdf.refused("this is a workspace of Combine; give its datacard")
        if pdf.kind not in CONSTRAINT_KINDS:
            raise pdf.refused(
                "this distribution is not supported: a channel must be a sum of histograms "
                "(RooRealSumPdf), and a constraint a RooGaussian or a RooPoisson"
            )
        if self.constraints.setdefault(pdf.name, pdf) is not pdf:
            raise pdf.refused("two constraints have this name")


def split_pdf(pdf: RooObject) -> PdfParts:
    parts = PdfParts()
    main = _main_factor(pdf, parts)
    if main.kind == "RooRealSumPdf":
        parts.channels[main.name.removesuffix("_model")] = main
        return parts
    category = argument(main, "_indexCat")
    if category.kind != "RooCategory":
        raise category.refused("the channels must be the states of one plain category")
    parts.category = category.name
    for proxy in main.children("_pdfProxyList"):
        channel = _main_factor(proxy.child("_arg"), parts)
        if channel.kind != "RooRealSumPdf":
            raise channel.refused(f"it lies within another one, '{main.name}'")
        if proxy.name in parts.channels:
            raise main.refused(f"it has the channel '{proxy.name}' twice")
        parts.channels[proxy.name] = channel
    if not parts.channels:
        raise main.refused("it has no channels")
    return parts


def _main_factor(pdf: RooObject, parts: PdfParts) -> RooObject:
    """The factor that describes the events. The others are added to `parts` as constraints."""
    main = []
    waiting = [(pdf, 0)]
    seen: set[RooObject] = set()
    while waiting:
        factor, depth = waiting.pop()
        if factor in seen:
            raise factor.refused(f"it is a factor of '{pdf.name}' twice")
        seen.add(factor)
        if depth > MAX_DEPTH:
            raise pdf.refused(f"its products are nested more than {MAX_DEPTH} deep")
        if factor.kind == "RooProdPdf":
            waiting += [(inner, depth + 1) for inner in reversed(factor.children("_pdfList"))]
        elif factor.kind in ("RooRealSumPdf", "RooSimultaneous"):
            main.append(factor)
        else:
            parts.add_constraint(factor)
    if len(main) != 1:
        raise pdf.refused(f"it must hold one sum of histograms (RooRealSumPdf), not {len(main)}")
    return main[0]
