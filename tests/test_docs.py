"""The code in the README, the docs and the examples runs.

The Python blocks of a page run in order, as one script in an empty folder. A block under the line
`<!-- not run: why -->` is only compiled. Examples run with `--quick`, unless they say `# not run: why`.
"""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import typer

from optim.cli.app import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("[!_]*.py"))
SLOW = {"a-grid.md", "carbon-target.md", "studies.md", "paper_3_heat_models.py", "paper_4_benders.py"}
FENCE = re.compile(r"^(?P<skip> *<!-- not run: [^\n]+-->\n+)? *```(?P<language>\w*)\n(?P<code>.*?)^ *```$", re.M | re.S)


def name(path):
    return path.relative_to(ROOT).as_posix()


def blocks(page, *languages):
    """Each block's first line, its code, and whether it is to be run."""
    text = page.read_text(encoding="utf-8")
    return [
        (text.count("\n", 0, found.start("code")), textwrap.dedent(found["code"]), not found["skip"])
        for found in FENCE.finditer(text)
        if found["language"] in languages
    ]


def commands(page):
    """The arguments of each `iesenv` command in the page's shell blocks."""
    code = "\n".join(code for _, code, _ in blocks(page, "sh", "bash", "shell", "console")).replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"^(?:\$ )?iesenv (.+)$", code, re.M)]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each link within the project."""
    found = re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [(page.parent / file if file else page, anchor) for file, anchor in found]


def anchors(page):
    """Those that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run(arguments, folder):
    env = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True)
    if done.returncode and "MissingExtra" in done.stderr:
        pytest.skip(done.stderr.splitlines()[-1])
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr


def marked(path):
    return pytest.param(path, id=name(path), marks=[pytest.mark.slow] * (path.name in SLOW))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page, "python")])
def test_the_python_blocks_of_a_page_run(page, tmp_path):
    script = ""
    for line, code, is_run in blocks(page, "python"):
        compile("\n" * line + code, name(page), "exec")
        if is_run:  # Padding keeps the line numbers of a traceback those of the page.
            script += "\n" * (line - script.count("\n")) + code
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    (tmp_path / "work").mkdir()
    run([tmp_path / "page.py"], tmp_path / "work")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=name)
def test_the_commands_of_a_page_parse(page):
    known = typer.main.get_command(app).commands
    for command, *arguments in commands(page):
        if not command.startswith("-") and "--help" not in arguments:
            known[command].make_context(command, arguments)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_lead_somewhere(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    assert [(file.name, anchor) for file, anchor in links(page) if anchor and anchor not in anchors(file)] == []


def test_the_readme_links_every_page():
    assert set(PAGES[1:]) - {file for file, _ in links(ROOT / "README.md")} == set()


@pytest.mark.parametrize("example", [marked(example) for example in EXAMPLES])
def test_an_example_runs(example, tmp_path):
    if excuse := re.search(r"^# not run: (.+)", example.read_text(encoding="utf-8"), re.M):
        pytest.skip(excuse[1])
    run([example, "--quick"], tmp_path)
