"""The Python inside a formula's factor. formulaic runs it, so only arithmetic is let through."""

import ast
import re
from collections.abc import Collection

import numpy as np

from brainlake.errors import ModelError

# The most columns that a spline or a polynomial may have.
MOST_COLUMNS = 100
_LARGEST_EXPONENT = 100
_BASES = ("bs", "cr", "cs", "cc", "poly")
_TRANSFORMS = (
    *("C", "I", "center", "scale", "standardize", *_BASES),
    *("log", "log10", "log2", "exp", "exp10", "exp2"),
)
_CODINGS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)


def columns_in(expression: str, known: Collection[str]) -> list[str]:
    """Return the columns that an expression such as `np.log(icv / 1000)` reads, known or not.

    An expression that is not allowed, or names no column, is refused.
    """
    as_calls = re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", expression)
    try:
        if columns := _value_columns(ast.parse(as_calls, mode="eval").body, known):
            return columns
        reason = "It names no column."
    except (SyntaxError, RecursionError, ValueError):
        reason = "It cannot be read."
    except ModelError as error:
        reason = str(error)
    raise ModelError(f"{expression!r} is not allowed in a formula. {reason}")


def _value_columns(node: ast.AST, known: Collection[str]) -> list[str]:
    """Check a node that stands for a number, or for one per scan, and return its columns."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
            return [name]
        case ast.Constant(int() | float()):
            return []
        case ast.UnaryOp(_, operand):
            return _value_columns(operand, known)
        case ast.BinOp(left, ast.Pow(), right):
            columns = _value_columns(left, known) + _value_columns(right, known)
            # Python would work out 9**9**9 to the last digit.
            if columns or (_is_number(left) and _is_number(right, _LARGEST_EXPONENT)):
                return columns
            raise ModelError("Write out that power of numbers.")
        case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
            return _value_columns(left, known) + _value_columns(right, known)
        case ast.BinOp(_, ast.BitXor()):
            raise ModelError("Write a power as **.")
        case ast.Compare(left, _, others):
            return [name for side in (left, *others) for name in _setting_columns(side, known)]
        case ast.Call(ast.Attribute(ast.Name("np"), name), arguments, []):
            function = getattr(np, name, None)
            # NumPy would take one more argument for the array to write to.
            if isinstance(function, np.ufunc) and len(arguments) == function.nin:
                return [
                    column for argument in arguments for column in _value_columns(argument, known)
                ]
        case ast.Call(ast.Name(name), [first, *rest], keywords) if name in _TRANSFORMS:
            sizes = [*rest[:1], *(word.value for word in keywords if word.arg in ("df", "degree"))]
            sizes = [size for size in sizes if getattr(size, "value", size) is not None]
            if name in _BASES and not all(_is_number(size, MOST_COLUMNS) for size in sizes):
                raise ModelError(f"Its degree and df must be numbers of at most {MOST_COLUMNS}.")
            settings = [*rest, *(word.value for word in keywords)]
            if columns := _value_columns(first, known):
                return columns + [
                    c for setting in settings for c in _setting_columns(setting, known)
                ]
            raise ModelError(f"{name}() takes a column first.")
    raise ModelError(
        "Use columns, arithmetic inside I(), NumPy's elementwise functions, and C, bs, cr, poly, "
        "center, scale or log."
    )


def _setting_columns(node: ast.AST, known: Collection[str]) -> list[str]:
    """Check a node that may also be text, a list or a factor's coding, and return its columns."""
    match node:
        case ast.Constant(str() | None):
            return []
        case ast.List(items) | ast.Tuple(items):
            return [column for item in items for column in _setting_columns(item, known)]
        case ast.Call(coding, arguments, keywords) if ast.unparse(coding) in _CODINGS:
            given = [*arguments, *(word.value for word in keywords)]
            return [column for setting in given for column in _setting_columns(setting, known)]
        case ast.Name() | ast.Attribute() if (name := ast.unparse(node)) in _CODINGS:
            return [name] if name in known else []
    return _value_columns(node, known)


def _is_number(node: ast.AST, most: float = np.inf) -> bool:
    match node:
        case ast.Constant(int() | float() as number):
            return number <= most
        case ast.UnaryOp(ast.USub(), operand):
            return _is_number(operand, most)
    return False
