"""The numbers of a MATLAB matrix, such as 50/3 or 12/sqrt(3). They are parsed and worked out here, and never run."""

import ast
import math
import operator
import re
from collections.abc import Callable

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")}
_LONGEST = 200
# MATLAB reads `1 -2` as two cells, and `1 - 2` as one.
_JOINING = re.compile(r"\s*([*/^])\s*|\s*([+-])\s+")
_POWER_OF_POWER = re.compile(r"\^[+-]?[\w.]+\^|\)\^.*\^|\^.*\)\^")  # MATLAB goes from the left, Python from the right.


def split_cells(row: str) -> list[str]:
    found: list[str] = []
    for piece in _JOINING.sub(r"\1\2", row).replace(",", " ").split():
        if found and found[-1].count("(") > found[-1].count(")"):
            found[-1] += f" {piece}"
        else:
            found.append(piece)
    return found


def evaluate(cell: str) -> float:
    """NaN if it is no such arithmetic."""
    try:
        return float(cell)
    except ValueError:
        if len(cell) > _LONGEST or _POWER_OF_POWER.search(cell):
            return math.nan
    try:
        return _value(ast.parse(cell.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        return math.nan


def _value(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return _CONSTANTS[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left), _value(right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_value(argument))
    raise ValueError(node)
