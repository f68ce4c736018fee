"""What Combine accepts or does against expectation, each against the card written out."""

import pytest
from cards import COUNTING, SHAPES, rates, read, setting

import countsig_hep as cs

X_AND_Y = "x lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - 2\n"
MORE_SHAPES = {"ttbar_jerUp": [17, 8, 3], "ttbar_jerDown": [14, 9, 5]}


def assert_same_model(edited, written):
    names = written.model().config.par_order
    assert edited.model().config.par_order == names
    values = dict(zip(names, (1.3, -0.4, 2.1, 0.7, -1.6), strict=False))
    assert rates(edited, **values) == pytest.approx(rates(written, **values), rel=1e-12)


@pytest.mark.parametrize(
    ("edit", "result", "code"),
    [
        ("drop * * absent", X_AND_Y, "edit_unmatched"),
        ("drop top * x", X_AND_Y, "edit_unmatched"),
        ("add top a z lnN 1.2", X_AND_Y, "edit_unmatched"),
        ("add sig c z lnN 1.2", X_AND_Y, "edit_unmatched"),
        ("changepdf absent trG", X_AND_Y, "edit_unmatched"),
        ("merge * * x absent", X_AND_Y, "edit_unmatched"),
        ("split * * absent u v 1.1 1.2", X_AND_Y, "edit_unmatched"),
        ("flip * * absent p2n", X_AND_Y, "edit_unmatched"),
        ("drop * * absent ifexists", X_AND_Y, None),
        ("add * * x lnN 1.0", X_AND_Y, None),
        ("add * * x lnN 0 overwrite", X_AND_Y, None),
        ("add * * x lnN 1.0 overwrite", X_AND_Y, "edit_value_one"),
        ("add * * z trG 1", X_AND_Y, "edit_value_one"),
        ("rename * a x y", "x lnN - - - 0.8 -\ny lnN 1.1 1.2 - - 2", "rename_overwrites"),
        ("rename wjets b x y", "x lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - -", "rename_overwrites"),
        ("rename sig a x y", "x lnN - 1.2 - 0.8 -\ny lnN 1.1 1.5 - - 2", None),
        (
            "rename * * x z\nnuisance edit rename * a y z",
            "y lnN - - - - 2\nz lnN - 1.5 - 0.8 -",
            "rename_overwrites",
        ),
    ],
)
def test_edits_of_counts(tmp_path, edit, result, code):
    edited, codes = read(tmp_path, f"{COUNTING}{X_AND_Y}nuisance edit {edit}")
    assert codes == ((f"datacard_{code}",) if code else ())
    assert_same_model(edited, read(tmp_path, COUNTING + result)[0])


@pytest.mark.parametrize(
    ("lines", "result", "code"),
    [
        ("nuisance edit add ttbar a jes shape 1.0", "", "edit_value_one"),
        ("nuisance edit add ttbar a jes shapeN2 0.5", "jes shapeN - 0.5 -", None),
        ("jes shape - 1 -\nnuisance edit add ttbar a jes shape 0.5", "jes shape - 0.5 -", None),
        ("jes shape - 1 -\nnuisance edit split * * jes jer u 0.5 0", "", "edit_value_one"),
        ("jes shape - 1 -\nnuisance edit changepdf jes shapeN2", "jes shapeN - 1 -", None),
        (
            "jes shape - 1 -\neff lnN 1.1 - -\nnuisance edit rename eff jes",
            "jes shape? 1.1 1 -",
            None,
        ),
        (
            "jes shape - 1 -\neff lnN 1.1 - -\nnuisance edit rename * * eff jes",
            "jes shape? 1.1 1 -",
            None,
        ),
        ("jes shapeN - 1 -\njes lnN 1.1 - -", "jes shapeN? 1.1 1 -", None),
        (
            "jes shape - 1 -\njer shape - 1 -\nnuisance edit rename * * jer jes",
            "jer shape - 1 -\nnuisance edit rename jer jes",
            "rename_overwrites",
        ),
        (
            "jes shape - 1 -\njer shape - 1 -\nnuisance edit rename jer jes",
            "jer shape - 1 -\njer shape - 1 -\nnuisance edit rename jer jes",
            "rename_overwrites",
        ),
    ],
)
def test_edits_of_shapes(tmp_path, lines, result, code):
    edited, codes = read(tmp_path, SHAPES + lines, MORE_SHAPES)
    written, others = read(tmp_path, SHAPES + result)
    assert set(codes) - set(others) == ({f"datacard_{code}"} if code else set())
    assert_same_model(edited, written)


@pytest.mark.parametrize(
    ("lines", "frozen", "warns"),
    [
        ("nuisance edit freeze b_.*", {"b_x", "b_y"}, False),
        ("b_k rateParam a ttbar 1\nnuisance edit freeze b_.*", {"b_k"}, True),
        ("b_k extArg 1\nnuisance edit freeze b_.*", set(), True),
        ("b_x flatParam\nnuisance edit freeze b_.*", {"b_x"}, True),
        ("nuisance edit freeze b_.*\nb_k rateParam a ttbar 1", {"b_x", "b_y"}, False),
        (
            "b_k rateParam a ttbar 1\nnuisance edit freeze b_.*\nnuisance edit freeze b_[xy]",
            {"b_k", "b_x", "b_y"},
            False,
        ),
    ],
)
def test_a_freeze_prefers_free_variables(tmp_path, lines, frozen, warns):
    workspace, codes = read(tmp_path, f"{COUNTING}b_x lnN 1.1 - - - -\nb_y lnN - 2 - - -\n{lines}")
    settings = workspace["measurements"][0]["config"]["parameters"]
    assert {each["name"] for each in settings if each.get("fixed")} == frozen
    assert codes == ("datacard_partial_freeze",) * warns


@pytest.mark.parametrize(
    ("spelling", "kind", "reach"),
    [
        ("shape", "shape", 4),
        ("shape2", "shape", 7),
        ("shape2?", "shape?", 7),
        ("shapeN2", "shapeN", 7),
        ("shapeN2?", "shapeN?", 7),
        ("shape2a", "shape", 7),
    ],
)
def test_spellings_of_a_shape(tmp_path, spelling, kind, reach):
    workspace, _ = read(tmp_path, f"{SHAPES}jes {spelling} - 1 -", {})
    assert setting(workspace, "jes")["bounds"] == [[-reach, reach]]
    assert_same_model(workspace, read(tmp_path, f"{SHAPES}jes {kind} - 1 -")[0])


@pytest.mark.parametrize(("first", "reach"), [(0, 4), (1, 7)])
def test_the_first_line_of_a_name_gives_its_range(tmp_path, first, reach):
    lines = ["jes shape - 1 -\n", "eff lnN 1.1 - -\n"]
    text = SHAPES + lines[first] + lines[1 - first] + "nuisance edit rename eff jes"
    assert setting(read(tmp_path, text, {})[0], "jes")["bounds"] == [[-reach, reach]]


@pytest.mark.parametrize("where", ["b sig", "b s*", "b* sig"])
def test_a_rate_param_of_an_absent_column_is_still_a_variable(tmp_path, where):
    lines = f"x rateParam {where} 2\ny rateParam a ttbar @0 x"
    workspace, codes = read(tmp_path, COUNTING + lines)
    assert codes == ()
    assert rates(workspace) == pytest.approx([17, 28])


@pytest.mark.parametrize(
    ("observation", "data", "codes"),
    [
        (0, [0.004, 0, 0.005], ()),
        (0, [0, 0, 0], ()),
        (-1, [0, 0, 0], ()),
        (48, [0, 0, 0], ("datacard_empty_data",)),
    ],
)
def test_data_that_are_nearly_empty(tmp_path, observation, data, codes):
    text = SHAPES.replace("observation -1", f"observation {observation}")
    workspace, found = read(tmp_path, text, {"data_obs": data})
    assert (workspace.observations["a"], found) == (data, codes)


def test_an_observation_of_0_is_still_checked(tmp_path):
    with pytest.raises(cs.InputError, match=r"is 0, but .* integral 0\.02"):
        read(tmp_path, SHAPES.replace("ion -1", "ion 0"), {"data_obs": [0.02, 0, 0]})
