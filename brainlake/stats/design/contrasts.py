"""From a contrast as people write it to its weights on the columns of a design."""

import ast
import re

import numpy as np

from brainlake.errors import ModelError, counted, listed, unknown_name
from brainlake.stats.design.formula import INTERCEPT, MAX_LENGTH
from brainlake.stats.design.matrix import Design, level_text

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def parse_contrast(text: str, design: Design) -> np.ndarray:
    """Return a contrast's weights, as (rows, columns of the design).

    Rows are separated by semicolons, and are tested together.
    """
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The contrast is longer than the limit of {MAX_LENGTH:,} characters.")
    names = _named_weights(design)
    with np.errstate(all="ignore"):
        rows = [
            _parse_row(row.strip(), names, design.columns) for row in text.split(";") if row.strip()
        ]
    weights = np.array(rows).reshape(len(rows), len(design.columns))
    largest = np.abs(weights).max(axis=1, keepdims=True)
    # Outside these bounds, squares underflow or overflow.
    if not rows or not ((largest > 1e-50) & (largest < 1e50)).all():
        raise ModelError(f"The contrast {text!r} needs finite weights that are not all 0.")
    if np.linalg.matrix_rank(weights / largest) < len(rows):
        raise ModelError(f"A row of the contrast {text!r} follows from the others. Leave it out.")
    return weights


def _named_weights(design: Design) -> dict[str, np.ndarray]:
    """Return the weights of each name that a contrast may use.

    Those are each column, and `site[A]` for the mean at a factor's level, all other terms being 0.
    """
    unit = np.eye(len(design.columns))
    names = dict(zip(design.columns, unit, strict=True))
    for term, columns in design.terms.items():
        (variables, *others), own = design.formula.terms[term], design.matrix[:, columns]
        if others or len(variables) != 1 or not all(design.columns[c][-1] == "]" for c in columns):
            continue
        # Splines and polynomials number their columns in brackets too.
        if term not in design.table and not term.startswith(("C(", "`")):
            continue
        levels = design.table[variables[0]].reset_index(drop=True).drop_duplicates()
        for row, level in zip(levels.index, levels, strict=True):
            weights = own[row] @ unit[columns] + unit[design.terms.get(INTERCEPT, [])].sum(axis=0)
            for spelling in (variables[0], term):
                names.setdefault(f"{spelling}[{level_text(level)}]", weights)
    return names


def _parse_row(text: str, names: dict[str, np.ndarray], columns: list[str]) -> np.ndarray:
    """Return the weights of one row, written as numbers or as a weighted sum of names."""
    words = re.split(r"[\s,]+", text.strip("[] "))
    if all(re.fullmatch(_NUMBER, word) for word in words):
        if len(words) != len(columns):
            raise ModelError(
                f"The contrast {text!r} has {counted(len(words), 'weight')}, but the design has "
                f"{counted(len(columns), 'column')}: {listed(columns, 30)}."
            )
        return np.array(words, float)
    ordered = sorted(names, key=len, reverse=True)
    pattern = rf"`?(?<![\w.])({'|'.join(map(re.escape, ordered))})(?![\w\[])`?"
    # Neither a name nor a number. Python would take some for our placeholders, or a comment.
    unknown = re.search(r"(?<![\w.])[^\W\d][\w.]*(\[[^]]*\])?|#", re.sub(pattern, " ", text))
    if unknown:
        raise ModelError(
            f"The contrast {text!r} cannot be read. "
            + unknown_name("level or column", unknown[0], names)
        )
    refusal = ModelError(
        f"The contrast {text!r} cannot be read. Write a weighted sum, such as "
        f"'group[b] - group[a]', of: {listed(names, 40)}."
    )
    weights = {f"_{number}": names[name] for number, name in enumerate(ordered)}

    def value(node: ast.AST) -> np.ndarray:
        match node:
            case ast.Name(name) if name in weights:
                return weights[name]
            case ast.Constant(int() | float() as number):
                return np.array(float(number))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                a, b = value(left), value(right)
                match operator:
                    case ast.Add() | ast.Sub() if a.ndim == b.ndim:
                        return a + b if isinstance(operator, ast.Add) else a - b
                    case ast.Mult() if a.ndim + b.ndim < 2:
                        return a * b
                    case ast.Div() if not b.ndim and b:
                        return a / b
        raise refusal

    plain = text.replace("\N{MINUS SIGN}", "-")
    source = re.sub(pattern, lambda found: f"_{ordered.index(found[1])}", plain)
    try:
        row = value(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError, ValueError):
        raise refusal from None
    if not row.ndim:
        raise refusal
    # Thirds that should cancel would otherwise leave a trace of the intercept.
    return np.where(np.abs(row) < 1e-14 * np.abs(row).max(), 0, row)
