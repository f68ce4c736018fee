import math
import pickle
from dataclasses import dataclass
from xml.etree import ElementTree

import pytest

from countsig_hep import ValidityWarning
from countsig_hep.core import (
    FAILED,
    Header,
    Note,
    Rows,
    Tag,
    Warned,
    distinct,
    rough_cell,
    value_text,
    warn,
    z_cell,
    z_text,
)


@dataclass(frozen=True, repr=False)
class Shown(Warned):
    rows: Rows
    warnings: tuple[Note, ...] = ()

    def _tables(self):
        return [self.rows]

    def _notes(self):
        return ["<i>a remark</i>", *super()._notes()]


def parsed(result):
    return ElementTree.fromstring(result._repr_html_())


@pytest.mark.parametrize(
    ("function", "value", "error", "text"),
    [
        (z_text, 2.08349, 0.0312, "2.083 +- 0.031"),
        (z_text, 2.08349, 0.052, "2.08 +- 0.05"),
        (z_text, -0.001, 0.21, "0.00 +- 0.21"),
        (z_text, 2.08349, 0.0, "2.083 +- 0.000"),
        (z_text, 4.2, math.inf, "> 4.20"),
        (value_text, 52.234, 1.04, "52.2 +- 1.0"),
        (value_text, 12345.0, 678.0, "12300 +- 700"),
        (value_text, 0.06123, 0.00204, "0.0612 +- 0.0020"),
        (value_text, 1.234e-9, 3.1e-10, "1.23e-09 +- 0.31e-09"),
        (value_text, 1.0, 0.0, "1"),
        (value_text, 0.0, 0.0, "0"),
        (value_text, 1e-4, math.inf, "< 0.0001"),
    ],
)
def test_digits_follow_the_error(function, value, error, text):
    assert function(value, error) == text


def test_only_a_row_of_titles_is_a_header():
    row = ("a", 1.0, Tag("toys"))
    titled = parsed(Shown([Header(["point", "1", "-"]), row]))
    assert [cell.text for cell in titled.findall(".//thead//th")] == ["point", "1", "-"]
    assert parsed(Shown([("method", "Z", "method"), row])).findall(".//thead") == []


def test_a_users_text_is_never_taken_for_a_number_or_a_doubt():
    page = parsed(Shown([("a", "failed"), ("b", "1 +- 2"), ("c", FAILED), ("d", z_cell(1, 0.5))]))
    assert [span.text for span in page.findall(".//td/span")] == ["failed", "1.0 ± 0.5"]


def test_numbers_are_aligned_on_their_point():
    spans = parsed(Shown([("a", 123.5), ("b", -1.25), ("c", z_cell(0.5, 0.05))])).findall(
        ".//td/span"
    )
    pads = [int(span.get("style").split("padding-left:")[1].removesuffix("ch")) for span in spans]
    assert [pad + span.text.index(".") for pad, span in zip(pads, spans, strict=True)] == [3, 3, 3]


def test_a_warning_comes_first_and_once_with_its_code_and_all_text_stays_text():
    text = '<b a="1">&'
    page = parsed(Shown([(text, text, "method"), (text, f"1 ({text}", text)], (Note("c1", text),)))
    assert [part.tag for part in page] == ["p", "table", "p"]
    assert "".join(page[0].itertext()) == f"Warning [c1] {text}"
    assert "".join(page.itertext()).count(text) == 6
    assert page[2].text == "<i>a remark</i>"


def test_a_warning_shows_its_code_and_a_routine_fact_is_a_plain_note():
    notes = Note("on_bound", "A doubt."), Note("cls_is_one", "A fact.")
    result = Shown([("a", 1)], notes)
    assert str(result).splitlines()[-2:] == ["Warning [on_bound]: A doubt.", "Note: A fact."]
    assert "".join(parsed(result).itertext()).count("Warning") == 1
    assert result.warning_codes == ("on_bound", "cls_is_one")
    with pytest.warns(ValidityWarning, match=r"^A doubt\. \[on_bound\]$") as caught:
        warn(*notes)
    assert caught[0].message.codes == ("on_bound",)


def test_samples_with_one_fault_share_a_warning_that_the_worst_leads():
    notes = [Note("c1", f"{x} is odd.", routine=x != "b", about=x) for x in "abc"]
    merged, other = distinct([*pickle.loads(pickle.dumps(notes)), Note("c1", "Another cause.")])
    assert merged == "b is odd. The same holds for a, c."
    assert (merged.code, merged.routine, other) == ("c1", False, "Another cause.")


@pytest.mark.parametrize(
    ("value", "share", "text"),
    [
        (0.0016343, 0.1, "0.0016"),
        (3.456e-9, 0.1, "3.5e-09"),
        (1.043, 0.02, "1.04"),
        (987.6, 0.02, "990"),
        (0.0, 0.1, "0"),
        (math.inf, 0.1, "none"),
    ],
)
def test_a_sampled_value_without_an_error_is_rounded(value, share, text):
    assert str(rough_cell(value, share)) == text
