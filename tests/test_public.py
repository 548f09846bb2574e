"""The public names and their arguments. public.txt only grows: a function that gains an argument gets a new line."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import typer

from iesenv.envs._options import Options
from optim.cli.app import app

MODULES = ["iesenv", "iesenv.envs", "iesenv.convert", "optim", "optim.policies", "optim.report"]
# Only iesenv makes these, so their constructors are private.
RETURNED = {"Result", "Dispatch", "Plan", "Evaluation", "Sweep", "Contingencies", "Day", "CaseError"}
HERE = Path(__file__).parent


def described(name, thing):
    if not inspect.isfunction(thing):
        return name
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return name + str(inspect.Signature(bare))


def members(kind):
    """What a class defines or declares, and what its methods assign to `self`."""
    nodes = ast.walk(ast.parse(inspect.getsource(kind)))
    stored = (node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store))
    assigned = (node.attr for node in stored if ast.unparse(node.value) == "self")
    return {*vars(kind), *inspect.get_annotations(kind), *assigned}


def surface():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            yield described(name, thing)
            ours = [c for c in getattr(thing, "__mro__", ()) if c.__module__.split(".")[0] in ("iesenv", "optim")]
            if ours and thing.__name__ not in RETURNED and inspect.isfunction(thing.__init__):
                yield described(f"{name}.__init__", thing.__init__)
            for member in sorted({member for c in ours for member in members(c) if not member.startswith("_")}):
                yield described(f"{name}.{member}", inspect.getattr_static(thing, member, None))
    yield described("the environments' options", Options.__init__)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts))
        yield f"iesenv {name} {' '.join(flag if flag.startswith('-') else flag.upper() for flag in flags)}"


def test_the_public_surface_is_the_pinned_one():
    now, pinned = list(surface()), (HERE / "public.txt").read_text().splitlines()
    assert [line for line in pinned if line in now] == now
    for earlier in set(pinned) - set(now):
        head, tail = re.fullmatch(r"(.*?)((?:, \*\*\w+)?\)|)", earlier).groups()
        optional = r"(, \*)?(, \w+=[^,]+)+" if tail else r"( -[\w-]+)+"
        assert any(re.fullmatch(re.escape(head) + optional + re.escape(tail), line) for line in now), earlier


def test_completion_offers_the_public_names_before_their_first_use():
    code = "import iesenv, optim; print([set(m.__all__) <= set(dir(m)) for m in (iesenv, optim)])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[True, True]"


def test_a_public_module_needs_no_import_of_its_own():
    code = f"import iesenv, optim; print([m.__name__ for m in ({', '.join(MODULES)})], hasattr(iesenv, 'env'))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == f"{MODULES} False\n"


def test_the_docs_list_every_public_name():
    page = (HERE.parent / "docs" / "python.md").read_text("utf-8")
    assert [n for module in MODULES for n in importlib.import_module(module).__all__ if f"`{n}`" not in page] == []


def test_the_simulator_imports_no_solver():
    code = (
        "import sys, gymnasium, iesenv, iesenv.convert; iesenv.simulate('park', hours=1);"
        "gymnasium.make('iesenv/District-v0', case='park').reset();"
        "print(sorted({'optim', 'cvxpy', 'ecos', 'highspy', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
