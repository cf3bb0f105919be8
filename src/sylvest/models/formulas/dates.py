"""Formulas for two dates. A name `x` stands for the columns `x_1` and `x_2`, wherever both exist."""

from collections.abc import Callable, Collection

from sylvest.models.formulas.expression import Expression
from sylvest.models.formulas.formula import Formula, Term
from sylvest.models.formulas.syntax import Reader


def at_date(formula: Formula, dated: Collection[str], date: int) -> str:
    """The formula of one date.

    >>> from sylvest.models.formulas.formula import parse_formula
    >>> at_date(parse_formula("agb ~ log(h) + slope"), {"agb", "h"}, 2)
    'agb_2 ~ log(h_2) + slope'
    """
    return _dated(formula.text, dated, date)


def between_dates(formula: Formula, dated: Collection[str], operator: str) -> str:
    """The formula with the response and each dated term as a difference or a ratio.

    >>> from sylvest.models.formulas.formula import parse_formula
    >>> between_dates(parse_formula("agb ~ h + h:d + slope"), {"agb", "h", "d"}, "-")
    'agb_2 - agb_1 ~ I(h_2 - h_1) + slope + I((h_2 * d_2) - (h_1 * d_1))'
    """

    def compared(factors: list[Expression]) -> str:
        text = " * ".join(_enclosed(factor) for factor in factors)
        text = f"({text})" if len(factors) > 1 else text
        return f"{_dated(text, dated, 2)} {operator} {_dated(text, dated, 1)}"

    terms = [_term(term, dated, compared) for term in formula.terms]
    return f"{compared([formula.target])} ~ {' + '.join(['0'] * (not formula.intercept) + terms) or '1'}"


def _term(term: Term, dated: Collection[str], compared: Callable[[list[Expression]], str]) -> str:
    changing = [f for f in term if isinstance(f, Expression) and any(name in dated for name in f.names)]
    steady = [_dated(factor.text, dated, 1) for factor in term if factor not in changing]
    return ":".join([f"I({compared(changing)})"] * bool(changing) + steady)


def _enclosed(factor: Expression) -> str:
    return f"({factor.text})" if factor.tree.operands else factor.text


def _dated(text: str, dated: Collection[str], date: int) -> str:
    reader, parts, done = Reader(text, "formula"), [], 0
    while (token := reader.take()).kind != "end":
        if token.kind == "name" and token.text.strip("`") in dated and reader.next.text != "(":
            end = token.end - token.text.endswith("`")
            parts += [text[done:end], f"_{date}"]
            done = end
    return "".join([*parts, text[done:]])
