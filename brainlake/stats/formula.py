"""Parses a model formula, and finds the term that the user wants tested."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from brainlake.errors import ModelError, listed, unknown_name

MAX_LENGTH = 10_000
INTERCEPT = "1"
_EXAMPLE = "'age + sex + C(site)'"
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    formula: Any
    # For each term, the columns that each of its factors uses.
    terms: dict[str, tuple[tuple[str, ...], ...]]

    @property
    def columns(self) -> list[str]:
        used = (
            column for factors in self.terms.values() for factor in factors for column in factor
        )
        return list(dict.fromkeys(used))

    def find_term(self, wanted: str | None) -> str:
        """`site` finds `C(site)`, and `sex:age` finds `age:sex`."""
        effects = [term for term in self.terms if term != INTERCEPT]
        if wanted is None:
            if len(effects) > 1:
                raise ModelError(f"Say which term to test, with --test: {listed(effects)}.")
            return effects[0] if effects else INTERCEPT
        name = INTERCEPT if wanted.strip().lower() == "intercept" else wanted.strip()
        for spelling in (_factors, _variables):
            found = [t for t in self.terms if spelling(t, self.terms[t]) == _factors(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise ModelError(f"{wanted!r} is in several terms. Test one of: {listed(found)}.")
        raise ModelError(unknown_name("term", wanted, self.terms))


def _factors(term: str, _: object = None) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).replace('"', "'").split(":"))


def _variables(_: str, factors: tuple[tuple[str, ...], ...]) -> list[str]:
    return _factors(":".join("+".join(columns) for columns in factors))


def parse_formula(text: str, known: Collection[str], outcome: str | None = None) -> ParsedFormula:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    left, tilde, right = text.partition("~")
    if tilde and left.count("`") % 2 == 0:
        if left.strip() not in ("", "y", outcome):
            raise ModelError(f"The measure is the outcome, so leave out {left.strip() + ' ~'!r}.")
        text = right
    text = text.strip()
    _check_powers(text)
    try:
        formula = Formula(text) if text else None
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        odd = [name for name in known if not name.isidentifier() and name in text]
        hint = f" Write a name such as `{odd[0]}` in backticks." if odd else ""
        raise ModelError(f"The formula {text!r} cannot be read. {reason}{hint}") from None
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise ModelError(f"The formula {text!r} is no sum of terms, such as {_EXAMPLE} or '1'.")
    terms = {str(term): tuple(_columns(f, known) for f in term.factors) for term in formula}
    return ParsedFormula(text, formula, terms)


def _check_powers(text: str) -> None:
    """In a formula a power crosses terms, so `age^2` would quietly be `age`."""
    outer, in_python = "", [False]
    for before, character in pairwise(" " + re.sub(r"`[^`]*`", "x", text)):
        if character in "({":
            # A call or a brace holds Python, in which a power is one.
            in_python.append(in_python[-1] or character == "{" or before.isalnum())
        outer += "" if in_python[-1] else character
        if character in ")}" and len(in_python) > 1:
            in_python.pop()
    if found := re.search(r"(\w+|\(\s*\w+\s*\))\s*(\^|\*\*)\s*(\d+)", outer):
        raise ModelError(
            f"In a formula, {found[2]} crosses terms, so a power of one term adds nothing. "
            f"Write it like I(age**{found[3]}), or poly(age, {found[3]})."
        )


def _columns(factor: Any, known: Collection[str]) -> tuple[str, ...]:
    if factor.eval_method == Factor.EvalMethod.LITERAL:
        return ()
    lookup = factor.eval_method == Factor.EvalMethod.LOOKUP
    names = [factor.expr] if lookup else _names_in(factor.expr, known)
    for name in names:
        if name not in known:
            odd = [column for column in known if name in re.split(r"\W+", column)]
            hint = f" Write a name such as `{odd[0]}` in backticks." if odd else ""
            raise ModelError(unknown_name("column", name, known) + hint)
    return tuple(dict.fromkeys(names))


def _names_in(expression: str, known: Collection[str]) -> list[str]:
    """formulaic runs a factor as Python, so allow only arithmetic and known functions."""
    quoted = re.findall(r"`([^`]*)`", expression)
    refusal = ModelError(
        f"{expression!r} is not allowed in a formula. Use columns, arithmetic inside I(), "
        "NumPy's elementwise functions, and C, bs, cr, poly, center, scale or log."
    )
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", "0", expression), mode="eval")
    except SyntaxError:
        raise refusal from None
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}

    def visit(node: ast.AST) -> list[str]:
        match node:
            case ast.Attribute(ast.Name("np"), name) if isinstance(getattr(np, name, 0), np.ufunc):
                return []
            case ast.Attribute(ast.Name("contr"), name) if name in _CONTRASTS:
                return []
            case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
                return [name]
            case ast.Name(name) if name in TRANSFORMS and (id(node) in called or name not in known):
                return []
            case ast.Name(name) if id(node) not in called:
                return [name]
            case _ if isinstance(node, _SYNTAX):
                return [name for child in ast.iter_child_nodes(node) for name in visit(child)]
        raise refusal

    return quoted + visit(tree)
