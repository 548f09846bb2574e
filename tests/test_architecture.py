"""What docs/architecture.md and docs/formulation.md say of the code."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "optim").rglob("*.py")}
TREES = {name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}


def imports(tree):
    """All of them: late ones, and those for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES else node.module


def constraints(tree):
    """The names that it gives to the builder."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute))
    for call in calls:
        if call.func.attr in ("add", "add_soft", "add_cone") and ast.unparse(call.func.value).endswith("problem"):
            yield call.args[0].value


def test_every_named_constraint_is_on_the_formulation_page_with_the_function_that_adds_it():
    listed, folder = set(), None
    for line in (ROOT / "docs" / "formulation.md").read_text("utf-8").splitlines():
        if head := re.fullmatch(r"\| Name .* In `(.+)` \|", line):
            folder = ROOT / head[1]
        elif row := re.fullmatch(r"\| (`[^|]+`) \|.*\| `(\S+)` `(\w+)` \|", line):
            names, tree = set(re.findall(r"`(\w+)`", row[1])), ast.parse((folder / row[2]).read_text("utf-8"))
            (function,) = (node for node in ast.walk(tree) if getattr(node, "name", "") == row[3])
            assert names <= set(constraints(function)), line
            listed |= names
    assert listed == {name for tree in TREES.values() for name in constraints(tree)}


def test_optim_has_no_import_cycle():
    graph = {name: set(imports(tree)) & TREES.keys() - {name} for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_each_solver_has_one_link_and_cvxpy_is_used_by_its_public_names():
    users = {
        name: {each for each in imports(tree) if each.startswith(("highspy", "cvxpy"))} for name, tree in TREES.items()
    }
    assert {name: used for name, used in users.items() if used} == {
        "optim.solvers.highs": {"highspy"},
        "optim.solvers.conic": {"cvxpy"},
    }
