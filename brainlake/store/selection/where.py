"""The interpreter of `--where` expressions, which are parsed and never executed."""

import ast
import operator
import re
from functools import reduce
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from brainlake.errors import BrainlakeError, listed, unknown_name, warn
from brainlake.store.identifiers import match_keys, participant_key, session_key

MAX_LENGTH = 100_000
_EXAMPLE = "age > 20 and site in ['A', 'B']"
_ORDER = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_RECORDS = ("checksum", "source_stamp", "recipe", "values_checksum")
_ID_COLUMNS = {"participant": participant_key, "session": session_key}
_TOKEN = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`|(&&?|\|\|?|~|#|(?<![=!<>])=(?!=))""")
# & and | are read as words, so that `a > 1 & b > 2` means what R and pandas users expect.
# Python would take a # for a comment, and drop the rest.
_WORDS = {"&": " and ", "|": " or ", "~": " not ", "=": "==", "#": "?"}


def select_rows(table: pd.DataFrame, expression: str) -> pd.Series:
    """Evaluate an expression for each row: True, False, or NA where a needed value is missing."""
    if len(expression) > MAX_LENGTH:
        raise BrainlakeError(f"--where is longer than the limit of {MAX_LENGTH:,} characters.")
    quoted: dict[str, str] = {}

    def rewrite(token: re.Match[str]) -> str:
        if token[2] is not None:
            quoted[alias := f"_quoted_{len(quoted)}"] = token[2]
            return alias
        return token[1] or _WORDS[token[3][0]]

    try:
        tree = ast.parse(_TOKEN.sub(rewrite, expression).strip(), mode="eval")
        return _Interpreter(table, quoted).condition(tree.body)
    except (SyntaxError, RecursionError, MemoryError, ValueError, TypeError, ArithmeticError):
        raise BrainlakeError(
            f'--where "{expression[:200]}" cannot be read. Write it like "{_EXAMPLE}", with text '
            "in quotes and unusual column names in `backticks`."
        ) from None


class _Interpreter:
    """An evaluator of the few kinds of syntax that `--where` allows, over a table's columns."""

    def __init__(self, table: pd.DataFrame, quoted: dict[str, str]) -> None:
        self.table, self.quoted = table, quoted

    def condition(self, node: ast.expr) -> pd.Series:
        match node:
            case ast.BoolOp(op, parts):
                combine = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(combine, map(self.condition, parts))
            case ast.UnaryOp(ast.Not(), operand):
                return ~self.condition(operand)
            case ast.Compare(first, ops, rest):
                values = [self.value(part) for part in (first, *rest)]
                return reduce(operator.and_, map(self.compare, values, ops, values[1:]))
            case ast.Call(ast.Attribute(ast.Name() as column, "isna" | "notna" as test), [], []):
                return (pd.isna(self.value(column)) == (test == "isna")).astype("boolean")
            case ast.Name() if set((flag := self.value(node)).dropna()) <= {0, 1, "True", "False"}:
                return _known(flag.isin([1, "True"]), flag)
        raise SyntaxError

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() | int() | float() as constant):
                return constant
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [_single(self.value(item)) for item in items]
            case ast.Name(name):
                name = self.quoted.get(name, name)
                if name not in self.table:
                    raise BrainlakeError(f"--where: {self.explain(name)}")
                return self.table[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -_numeric(self.value(operand))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](
                    _numeric(self.value(left)), _numeric(self.value(right))
                )
        raise SyntaxError

    def explain(self, unknown: str) -> str:
        texts = (name for name, column in self.table.items() if not is_numeric_dtype(column))
        if holder := next((name for name in texts if self.table[name].eq(unknown).any()), None):
            return f"{unknown} is a value of {holder}, and text values need quotes: '{unknown}'."
        columns = (name for name in self.table if name not in _RECORDS)
        return f"{unknown_name('column', unknown, columns)} Text values need quotes: '{unknown}'."

    def compare(self, left: Any, op: ast.cmpop, right: Any) -> pd.Series:
        columns = [side for side in (left, right) if isinstance(side, pd.Series)]
        if not columns:
            raise SyntaxError
        if type(op) in _ORDER:
            has_text = isinstance(left, str) or isinstance(right, str)
            convert = _text if has_text and not is_numeric_dtype(columns[0]) else _numeric
            return _known(_ORDER[type(op)](convert(left), convert(right)), *columns)
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, list):
            same = _among(left, right)
        elif not isinstance(op, ast.Eq | ast.NotEq) or list in (type(left), type(right)):
            raise SyntaxError
        elif len(columns) == 2:
            mixed = is_numeric_dtype(left) != is_numeric_dtype(right)
            same = _numeric(left) == _numeric(right) if mixed else left == right
        else:
            same = _among(columns[0], [right if columns[0] is left else left])
        return _known(~same if isinstance(op, ast.NotEq | ast.NotIn) else same, *columns)


def _single(value: Any) -> Any:
    if isinstance(value, pd.Series):
        raise BrainlakeError(f"--where lists the column {value.name}. Text values need quotes.")
    return value


def _known(outcome: pd.Series, *columns: pd.Series) -> pd.Series:
    """Make an outcome NA wherever any of the columns is missing."""
    return outcome.astype("boolean").mask(reduce(operator.or_, map(pd.isna, columns)))


def _text(value: Any) -> Any:
    return value.fillna("") if isinstance(value, pd.Series) else value


def _numeric(value: Any) -> Any:
    if not isinstance(value, pd.Series):
        return float(value)
    numbers = pd.to_numeric(value.replace("", None), errors="coerce")
    if len(words := value[numbers.isna() & value.notna() & (value != "")].unique()):
        raise BrainlakeError(
            f"--where uses {value.name!r} as a number, but it holds text: {listed(words, 5)}."
        )
    return numbers


def _among(column: pd.Series, wanted: list[Any]) -> pd.Series:
    """Mark the rows whose value is wanted, and warn of wanted text that no row has."""
    if is_numeric_dtype(column):
        try:
            return column.isin([float(item) for item in wanted])
        except ValueError:
            raise BrainlakeError(
                f"--where compares {column.name!r}, a number, with text: {listed(wanted)}."
            ) from None
    levels = sorted(column.dropna().unique())
    key = _ID_COLUMNS.get(str(column.name), str)
    keys = {key(level): level for level in levels}
    asked = [key(str(item)) for item in wanted]
    found = match_keys(asked, keys)
    if absent := [item for item in asked if item not in found]:
        levels_text = listed(levels) or "always missing"
        warn(f"--where: {column.name} is never {listed(map(repr, absent))}. It is: {levels_text}.")
    return column.isin([keys[match] for match in found.values()])
