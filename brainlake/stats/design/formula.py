"""Parses a model formula, and finds the term that the user wants tested."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Token

from brainlake.errors import ModelError, listed, unknown_name
from brainlake.stats.design.expressions import columns_in

MAX_LENGTH = 10_000
MAX_TERMS = 5_000
MAX_CROSSED = 6
INTERCEPT = "1"
_EXAMPLE = "'age + sex + C(site)'"

# Advice to add when formulaic's error message holds the key.
_ADVICE = {
    "`|`": " For a random intercept, use --random COL.",
    "','": " Join terms with +.",
    "Missing operator": " Join terms with +.",
}


@dataclass(frozen=True)
class ParsedFormula:
    """A checked formula: its text, formulaic's form of it, and the columns of each term."""

    text: str
    formula: Any
    # For each term, the columns that each of its factors uses.
    terms: dict[str, tuple[tuple[str, ...], ...]]

    @property
    def columns(self) -> list[str]:
        used = (name for factors in self.terms.values() for factor in factors for name in factor)
        return list(dict.fromkeys(used))

    def find_term(self, wanted: str | None) -> str:
        """Return the term that the user means, or the only one if `wanted` is None.

        `site` finds `C(site)`, and `sex:age` finds `age:sex`.
        """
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
        if len(parts := re.split(r"\s*[,+]\s*|\s+", name)) > 1 and set(parts) <= set(self.columns):
            raise ModelError(f"--test takes one term. Repeat it: --test {' --test '.join(parts)}.")
        raise ModelError(unknown_name("term", wanted, self.terms))


def _factors(term: str, _: object = None) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).replace('"', "'").split(":"))


def _variables(_: str, factors: tuple[tuple[str, ...], ...]) -> list[str]:
    return _factors(":".join("+".join(columns) for columns in factors))


def parse_formula(text: str, known: Collection[str], outcome: str | None = None) -> ParsedFormula:
    """Parse a formula, and refuse one that is unsafe, too large or likely a mistake.

    `known` are the columns that it may use. It may start with `~`, `y ~` or the name `outcome` and
    `~`.
    """
    if len(text) > MAX_LENGTH:
        raise ModelError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    left, tilde, right = text.partition("~")
    if tilde and left.count("`") % 2 == 0:
        if left.strip() not in ("", "y", outcome):
            raise ModelError(f"The measure is the outcome, so leave out {left.strip() + ' ~'!r}.")
        text = right
    text = text.strip()
    formula, written = _read(text, known)
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise ModelError(f"The formula {text!r} is no sum of terms, such as {_EXAMPLE} or '1'.")
    for term in formula:
        if len(term.factors) > MAX_CROSSED:
            raise ModelError(f"{term} crosses more than the limit of {MAX_CROSSED} variables.")
        if len(term.factors) > 1 and term.degree < len(term.factors):
            raise ModelError(f"{term} crosses with a number. To scale, write it like I(2 * age).")
    terms = {str(term): tuple(_columns(f, known) for f in term.factors) for term in formula}
    kept = {factor.expr for term in formula for factor in term.factors}
    if lost := [name for name in written if name not in kept]:
        raise ModelError(
            f"In a formula, - takes terms out, so {text!r} would leave out {lost[0]!r}. Write a "
            f"difference like I(a - b).{_backticks(known, text)}"
        )
    return ParsedFormula(text, formula, terms)


def _read(text: str, known: Collection[str]) -> tuple[Any, list[str]]:
    """Return formulaic's formula, and every variable that the text names."""
    parser = DefaultFormulaParser()
    try:
        _count_terms(parser.get_ast(text))
        kinds = Token.Kind.NAME, Token.Kind.PYTHON
        written = [token.token for token in parser.get_tokens(text) if token.kind in kinds]
        return Formula(text) if text else None, written
    except ModelError:
        raise
    # Past its own errors, formulaic's parser lets out whichever one damaged text runs into.
    except Exception as error:
        told = isinstance(error, FormulaicError | SyntaxError)
        reason = str(error).splitlines()[0] if told else f"Write it like {_EXAMPLE}."
        hint = "".join(advice for sign, advice in _ADVICE.items() if sign in reason)
        raise ModelError(
            f"The formula {text!r} cannot be read. {reason}{_backticks(known, text) or hint}"
        ) from None


def _backticks(known: Collection[str], text: str) -> str:
    """Return advice on backticks if the text holds a column name that needs them, else ""."""
    odd = [name for name in known if not name.isidentifier() and name in text]
    return f" Write a name such as `{odd[0]}` in backticks." if odd else ""


def _count_terms(node: ASTNode | Token | None) -> int:
    """Return at most how many terms formulaic would make, and refuse too many before it starts."""
    if not isinstance(node, ASTNode):
        return 1
    symbol, parts = node.operator.symbol, list(node.args)
    if symbol == ".":
        raise ModelError(f"A formula must name its columns, as in {_EXAMPLE}, not use '.'.")
    count = 0
    # A long sum is a deep tree.
    while symbol == "+" and isinstance(parts[0], ASTNode) and parts[0].operator.symbol == "+":
        count += sum(map(_count_terms, parts[1:]))
        parts = list(parts[0].args)
    sizes = [_count_terms(part) for part in parts]
    if symbol in ("^", "**"):
        power = int(str(parts[1]))
        # A power crosses terms, so `age^2` would quietly be `age`.
        if sizes[0] == 1:
            raise ModelError(
                f"In a formula, {symbol} crosses terms, so a power of one term adds nothing. "
                f"Write it like I(age**{power}), or poly(age, {power})."
            )
        count = sizes[0] ** min(power, 64)
    elif symbol in ("*", ":"):
        count = sizes[0] * sizes[1] + (symbol == "*") * sum(sizes)
    else:
        count += sum(sizes)
    if count > MAX_TERMS:
        raise ModelError(f"The formula crosses its way past the limit of {MAX_TERMS:,} terms.")
    return count


def _columns(factor: Any, known: Collection[str]) -> tuple[str, ...]:
    if factor.eval_method == Factor.EvalMethod.LITERAL:
        return ()
    if factor.expr == "Intercept":
        raise ModelError("The intercept is written 1, and is there unless the formula has '0 +'.")
    lookup = factor.eval_method == Factor.EvalMethod.LOOKUP
    names = [factor.expr] if lookup else columns_in(factor.expr, known)
    for name in names:
        if name not in known:
            odd = [column for column in known if name in re.split(r"\W+", column)]
            advice = _backticks(odd, " ".join(odd)) or " `brainlake participants` adds columns."
            raise ModelError(unknown_name("column", name, known) + advice)
    return tuple(dict.fromkeys(names))
