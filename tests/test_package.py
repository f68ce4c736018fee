"""The package as a whole: its kept interface, its layers and its start-up."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
import typing
from collections import Counter
from importlib import metadata

import pytest
from helpers import DATA, ROOT

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.core import Record

# These results were released first, so their lines come first.
FIRST_RESULTS = """Significance ExpectedSignificance ToySignificance Crosscheck Comparison
Sensitivity CutScan Cut Luminosity Grid GridPoint TailCheck Exclusion Limit Scan ExclusionCrosscheck
LimitComparison Interval ProfileScan GlobalSignificance Impacts Impact GroupImpact"""
# Each package may import from those in the rows before its own.
LAYERS = [
    {"core"},
    {"counting"},
    {"io"},
    {"workspace", "yields", "datacards", "symmetry"},
    {"likelihood"},
    {"fit"},
    {"methods"},
    {"infer"},
    {"studies"},
    {"plot"},
    {"cli"},
]


def is_result(value):
    # Python 3.10 takes tuple[int] for a class.
    is_class = inspect.isclass(value) and typing.get_origin(value) is None
    return is_class and issubclass(value, Record | tuple)


def everything():
    for module in (cs, cs.counting, cs.infer, cs.infer.intervals.upper_limits, cs.studies, cs.plot):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def exported():
    return [(name, value) for name, value in everything() if not is_result(value)]


def results():
    found = {value.__name__: value for _, value in everything() if is_result(value)}
    return [found[name] for name in dict.fromkeys([*FIRST_RESULTS.split(), *found])]


def interface():
    for name, value in exported():
        if inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}: {value.__base__.__name__}"
        else:
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
            ]
            yield f"{name}{inspect.Signature(bare)}"
    for result in results():
        if issubclass(result, tuple):
            names = result._fields
        else:
            names = {field.name for field in dataclasses.fields(result)} | set(dir(result))
        yield f"{result.__name__}: {' '.join(sorted(n for n in names if n[0] != '_'))}"
    for name, command in main.commands.items():
        options = ["/".join(p.opts + p.secondary_opts) for p in command.params]
        yield f"countsig {name} {' '.join(options)}"
    yield from (name for name, value in everything() if is_result(value))


def test_the_interface_is_kept():
    """Users' programs rely on every line. Add to the file; never remove from it or reorder."""
    assert list(interface()) == (DATA / "interface.txt").read_text().splitlines()


def test_every_result_can_be_imported_from_the_package_that_returns_it():
    """Also those that a result holds."""
    importable = set(results())

    def classes_in(annotation):
        if is_result(annotation) and annotation.__module__.startswith("countsig_hep"):
            yield annotation
        for part in typing.get_args(annotation):
            yield from classes_in(part)

    for name, value in exported():
        package = sys.modules[name.rpartition(".")[0]]
        for result in classes_in(getattr(value, "__annotations__", {}).get("return")):
            assert getattr(package, result.__name__) is result
    for result in filter(dataclasses.is_dataclass, importable):
        for field in dataclasses.fields(result):
            assert not field.repr or set(classes_in(field.type)) <= importable, field.name


def test_no_two_classes_share_a_name():
    names = [
        node.name
        for path in (ROOT / "countsig_hep").rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    ]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_two_files_import_each_other():
    needs = {}
    for path in (ROOT / "countsig_hep").rglob("*.py"):
        if path.name != "__init__.py":
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            needs[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert set(needs) <= set(graphlib.TopologicalSorter(needs).static_order())


def test_every_exported_function_has_an_example_and_a_place_in_the_reference():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name, value in exported():
        assert name.rpartition(".")[2] in page
        assert ">>>" in value.__doc__ or issubclass(value, Exception)


def imports():
    """(package, module imported from, names) for all imports of the package's own code."""
    for path in (ROOT / "countsig_hep").rglob("*.py"):
        package = path.relative_to(ROOT / "countsig_hep").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("countsig_hep"):
                yield package, node.module.split(".")[1:], [alias.name for alias in node.names]


def test_imports_point_down():
    level = {package: i for i, packages in enumerate(LAYERS) for package in packages}
    for package, module, names in imports():
        for target in level.keys() & (module[:1] or names):
            is_entry = package in ("__init__", "__main__")
            assert is_entry or package == target or level[target] < level[package], package


def test_other_packages_are_used_through_their_faces():
    for package, module, names in imports():
        if module and module[0] != package:
            assert module[1:] == [], package
            assert [name for name in names if name.startswith("_")] == [], package


@pytest.mark.parametrize(
    "code",
    [
        "import countsig_hep",
        "import countsig_hep as cs; cs.significance(5, b=1.0)",
        "from countsig_hep.cli import main; main(['--help'], standalone_mode=False)",
        "from countsig_hep.cli import main; main(['grid', '--help'], standalone_mode=False)",
    ],
)
def test_start_up_is_light(code):
    check = "import sys; sys.exit(sorted({'pyhf', 'uproot', 'matplotlib'} & set(sys.modules)) or 0)"
    assert subprocess.run([sys.executable, "-c", f"{code}; {check}"], check=False).returncode == 0


def test_the_lowest_versions_are_the_declared_ones():
    declared = {
        re.sub(r"(\w+).*>=([\d.]+).*", r"\1==\2", line)
        for line in metadata.requires("countsig-hep")
    }
    assert declared == set((ROOT / "tests" / "lowest.txt").read_text().splitlines()[1:])


def test_the_example_files_are_those_of_their_script(tmp_path):
    script = f"import make_examples, pathlib; make_examples.main(pathlib.Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-B", "-c", script], cwd=ROOT / "workspaces", check=True)
    for path in tmp_path.glob("*.json"):
        assert path.read_text() == (ROOT / "workspaces" / path.name).read_text()
    made, kept = (
        cs.read_yields(f"{x}/yields.root:SR/wjets") for x in (tmp_path, ROOT / "workspaces")
    )
    assert made == kept
    made, kept = (
        cs.read_yields(f"{x}/trees.root:ttbar", weight="met")
        for x in (tmp_path, ROOT / "workspaces")
    )
    assert made == kept


def test_importing_the_engine_allocates_nothing_large():
    """glibc would raise its trim threshold, and keep what the user's program frees."""
    code = (
        "import tracemalloc, pyhf, scipy.linalg, scipy.optimize, scipy.interpolate;"
        "tracemalloc.start(); import countsig_hep.infer;"
        "now, peak = tracemalloc.get_traced_memory(); assert peak - now < 5e6"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
