"""What the rules in `control_checks` and `operating_checks` report, and the tests of devices that they share."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from iesenv.case import merging
from iesenv.case.sheet import Columns

Tables = Mapping[str, Columns]
Test = Callable[[Columns], np.ndarray]  # of devices with their types' data


class Finding(NamedTuple):
    """One error or warning for a column, in some of its rows. {id} in the message is the row's id."""

    table: str
    column: str
    rows: np.ndarray  # a mask
    message: str


def is_one_of(*kinds: str) -> Test:
    return lambda devices: np.isin(devices["kind"], kinds)


def may_be(tables: Tables, test: Test) -> np.ndarray:
    """Whether each device, or one of its options, passes a test."""
    found = test(merging.with_types(tables, "devices", tables["devices"])).copy()
    rows, offers = merging.options(tables, "devices")
    found[rows[test(offers)]] = True
    return found
