import copy

import numpy as np
import pytest


def pytest_collection_modifyitems(items):
    for item in items:
        if "convert" in item.path.parts[-2:]:
            item.add_marker(
                pytest.mark.filterwarnings(
                    "ignore::iesenv.convert.ImportNote", "ignore:::pandapower", "ignore:::pandapipes"
                )
            )


@pytest.fixture(scope="session")
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture(scope="session")
def _empty(pp):
    return pp.create_empty_network()


@pytest.fixture
def empty(_empty):
    """pandapower is slow to make one."""
    return copy.deepcopy(_empty)


@pytest.fixture(scope="session")
def pipes():
    return pytest.importorskip("pandapipes")


def column(table, name, ids):
    """A result's values in the order of another tool's rows."""
    return table.set_index("id")[name][[str(item) for item in ids]].to_numpy()


def assert_near(ours, theirs, tolerance):
    np.testing.assert_allclose(ours, np.asarray(theirs, dtype=float), rtol=0, atol=tolerance)
