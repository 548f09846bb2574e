import shutil
from pathlib import Path

import pytest

import iesenv

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
FORMAT1, FULL = FIXTURES / "format1", FIXTURES / "format1-full"
VILLAGE = FULL / "village-plan" / "case"


@pytest.fixture(scope="session")
def hamlet():
    return iesenv.load_case(FORMAT1 / "hamlet")


@pytest.fixture(scope="session")
def village():
    """It fills every table and column."""
    return iesenv.load_case(VILLAGE)


@pytest.fixture
def folder(tmp_path):
    """A copy of the small case, to be spoilt."""
    return Path(shutil.copytree(FORMAT1 / "hamlet", tmp_path / "hamlet"))


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def problems(source):
    with pytest.raises(iesenv.CaseError) as caught:
        source() if callable(source) else iesenv.load_case(source)
    return caught.value.problems


def only_problem(source):
    [problem] = problems(source)
    return problem
