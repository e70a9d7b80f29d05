"""The manual's examples, and the shape of the package."""

import ast
import enum
import graphlib
import inspect
import re
import shlex
import sys
import tomllib
from collections import Counter
from importlib.util import resolve_name
from types import FunctionType, ModuleType

import pytest
import yaml
from gallery import EXAMPLES, LESSONS
from helpers import ROOT

import wpcn_torch as wpcn
from wpcn_torch.cli._parser import parse

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# A folder imports only from earlier rows.
LAYERS = [
    ["support"],
    ["kernels", "readers"],
    ["kernels.runtime", "readers.curves"],
    ["kernels.linalg"],
    ["kernels.inputs", "kernels.sqp"],
    ["nonlinear"],
    ["kernels.beams"],
    ["kernels.interior"],
    ["kernels.optimal", "kernels.tdma_noma"],
    ["kernels.local"],
    ["model"],
    ["channels", "readers.channels", "solvers.common", "solvers.engine"],
    ["storage", "solvers.least_power", "solvers.alternating", "solvers.optimal"],
    ["recipes", "solvers.tdma_noma"],
    ["solvers.local"],
    ["solvers"],
    ["solvers.uplink"],
    ["networks"],
    ["api"],
    ["plots"],
    ["training", "evaluation"],
    ["cli"],
    [""],
]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    monkeypatch.setitem(sys.modules, "example", module := ModuleType("example"))
    exec(compile(code, page.name, "exec"), vars(module))
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


@every_page
def test_the_commands_parse_and_the_links_lead_somewhere(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        for start in ("wpcn", "wpcn_torch"):
            if start in words:
                assert parse(words[words.index(start) + 1 :]).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def public_members():
    """Each public name, and each public method and property of our own classes."""
    for name in wpcn.__all__:
        yield name, (value := getattr(wpcn, name))
        # A library's base class documents the hooks that we fill in.
        ours = [
            kind for kind in getattr(value, "__mro__", ()) if kind.__module__.startswith("wpcn")
        ]
        theirs = {
            member
            for kind in getattr(value, "__mro__", ())
            if kind not in ours
            for member in vars(kind)
        }
        for member, inner in {
            k: v for kind in reversed(ours) for k, v in vars(kind).items()
        }.items():
            fields = getattr(value, "__dataclass_fields__", ())
            if (
                not member.startswith("_")
                and member not in {*theirs, *fields}
                and isinstance(inner, FunctionType | classmethod | property)
            ):
                yield f"{name}.{member}", getattr(value, member)


def test_every_public_name_has_a_docstring_of_its_own():
    for name, value in public_members():
        written = vars(value).get("__doc__") if isinstance(value, type) else value.__doc__
        # A dataclass without one is given its signature.
        assert written, name
        assert not written.startswith(f"{name}("), name
        assert not re.search(r"^ +\w+: [A-Za-z]\.(\s|$)", written, re.M), f"{name} opens a list"


def test_every_public_name_describes_its_arguments_and_has_an_example():
    """Ruff checks the sections of a function's docstring. It cannot see a class's arguments."""
    for name, value in public_members():
        if name == "METHODS" or isinstance(value, property):
            continue
        text = value.__doc__
        assert "." in name or ">>>" in text, f"{name} has no example"
        is_enum = isinstance(value, type) and issubclass(value, enum.Enum)
        for argument in value.__members__ if is_enum else inspect.signature(value).parameters:
            if argument not in ("self", "cls") and not argument.startswith("_"):
                assert re.search(rf"^ +\**{argument}: ", text, re.M), f"{name} omits {argument}"


def test_ruff_holds_every_file_with_a_public_name_to_its_docstrings():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    (pattern,) = (
        key for key in settings["tool"]["ruff"]["lint"]["per-file-ignores"] if key[0] == "!"
    )
    homes = {getattr(wpcn, name).__module__ for name in wpcn.__all__ if name != "METHODS"}
    assert {*pattern.partition("{")[2].partition("}")[0].split(",")} == {
        home.removeprefix("wpcn_torch.").replace(".", "/") for home in homes
    }


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == wpcn.__version__


def test_the_guide_links_to_every_example():
    guide = (ROOT / "docs/own_problem.md").read_text("utf-8")
    links = [f"({path.relative_to(ROOT / 'docs').as_posix()})" for path in EXAMPLES.values()]
    assert links
    assert [link for link in links if link not in guide] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted([*listed, "METHODS"]) == sorted(wpcn.__all__)


def imports_by_module():
    """The package's modules, each with those that it imports, also inside functions."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "wpcn_torch").rglob("*.py")
    }
    paths["wpcn_torch"] = paths["wpcn_torch.__init__"]
    del paths["wpcn_torch.__init__"]
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom) and node.names[0].name != "__version__":
                base = resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0] or module
                )
                graph[module] |= {base, *(f"{base}.{a.name}" for a in node.names)} & paths.keys()
    graph["wpcn_torch"].discard("wpcn_torch")
    return graph


def layer_of(module):
    folder = ".".join(module.split(".")[1:-1]).removesuffix(".ipopt")  # it is a part of nonlinear
    return folder, next(rank for rank, row in enumerate(LAYERS) if folder in row)


def test_imports_go_one_way_and_form_no_cycle():
    graph = imports_by_module()
    graphlib.TopologicalSorter(graph).prepare()
    for module in graph:
        for target in graph[module]:
            (here, rank), (there, lower) = layer_of(module), layer_of(target)
            assert here == there or lower < rank, f"{module} imports {target}"


def test_the_scripts_use_only_the_public_names():
    for path in [*EXAMPLES.values(), *LESSONS.values(), *(ROOT / "eval").glob("*.py")]:
        text = path.read_text("utf-8")
        assert not re.search(r"wpcn_torch\.\w", text)
        assert set(re.findall(r"\bwpcn\.(\w+)", text)) <= set(wpcn.__all__)


def test_the_papers_equations_point_at_real_functions():
    rows = re.findall(
        r"\| \(\d.* \| (`.*`) \| `(.*\.py)` \|", (ROOT / "docs/paper.md").read_text("utf-8")
    )
    assert len(rows) > 10
    for names, path in rows:
        source = (ROOT / "wpcn_torch" / path).read_text("utf-8")
        for name in re.findall(r"\w+", names):
            assert re.search(rf"^(def|class) {name}\(", source, re.MULTILINE), name


def test_no_two_classes_of_the_solvers_share_a_name():
    names = Counter(
        node.name
        for folder in ("kernels", "model", "solvers", "nonlinear")
        for path in (ROOT / "wpcn_torch" / folder).rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert names.most_common(1)[0][1] == 1, names.most_common(3)
