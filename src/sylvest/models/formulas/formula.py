"""Model formulas in the notation of R, such as `log(agb) ~ log(h_p90) + d1 + C(cover)`."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from sylvest.models.formulas.expression import Expression, read_expression
from sylvest.models.formulas.syntax import Node, Reader

MAX_TERMS = 200
MAX_FACTORS = 8


@dataclass(frozen=True)
class Category:
    """`C(column)`: a column of classes."""

    column: str
    text: str = field(compare=False)


Term = tuple[Expression | Category, ...]
"""A product of factors. The empty product is the intercept."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    `target` is what the model predicts, and `transform` the function around it, if that is `log` or `sqrt`.
    `dot` has the columns that a '.' stands for.

    >>> formula = parse_formula("log(agb) ~ log(h_p90) * C(cover)")
    >>> formula.response, formula.predictors, formula.categorical
    ('agb', ('h_p90', 'cover'), ('cover',))
    """

    text: str
    target: Expression
    transform: str | None
    terms: tuple[Term, ...]
    intercept: bool
    dot: tuple[str, ...] = ()

    @property
    def response(self) -> str:
        """The column of the field value; the first, if the left side has several (`target.names`)."""
        return self.target.names[0]

    @property
    def predictors(self) -> tuple[str, ...]:
        return term_columns(self.terms)

    @property
    def categorical(self) -> tuple[str, ...]:
        """The predictors that are classes, not numbers."""
        factors = (factor for term in self.terms for factor in term)
        names = ((f.column,) if isinstance(f, Category) else f.categorical for f in factors)
        return tuple(dict.fromkeys(name for each in names for name in each))


def term_columns(terms: Iterable[Term]) -> tuple[str, ...]:
    names = ((f.column,) if isinstance(f, Category) else f.names for term in terms for f in term)
    return tuple(dict.fromkeys(name for each in names for name in each))


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term)


class _FormulaReader(Reader):
    dot: tuple[str, ...] | None = None


def parse_formula(text: str, dot: Iterable[str] | None = None) -> Formula:
    """Parse a formula. Only column names, numbers and a fixed list of functions are accepted.

    A '.' stands for the columns `dot`, less those of the left side and those that are used as classes.

    >>> parse_formula("agb ~ . - d1 + C(soil)", ["agb", "h_p90", "d1", "soil"]).predictors
    ('h_p90', 'soil')
    """
    reader = _FormulaReader(text, "formula")
    if "." in reader.names and dot is not None:
        reader.dot = ("\0",)
        named = _read_formula(reader)
        taken = {name.casefold() for name in (*named.target.names, *named.categorical)}
        reader = _FormulaReader(text, "formula")
        reader.dot = tuple(name for name in dict.fromkeys(dot) if name.casefold() not in taken)
    return _read_formula(reader)


def _read_formula(reader: _FormulaReader) -> Formula:
    text = reader.text
    if "~" not in text:
        reader.refuse("it has no '~'. Write the field value, '~' and the predictors: `agb ~ h_p90 + cover`.")
    target, transform = _read_response(reader)
    reader.expect("~")
    terms = _read_sum(reader, [()])
    if reader.next.text in ("/", "<", ">", "<=", ">=", "==", "!="):
        reader.refuse("on the right of '~', put arithmetic inside I(), as in `I(a / b)`.")
    reader.finish()
    if not terms:
        reader.refuse("it has no terms. Name a predictor, or write `~ 1` for the mean alone.")
    ordered = sorted((term for term in terms if term), key=len)
    formula = Formula(text.strip(), target, transform, tuple(ordered), () in terms, reader.dot or ())
    _check_roles(reader, formula)
    return formula


def _read_response(reader: Reader) -> tuple[Expression, str | None]:
    response = read_expression(reader)
    tree = response.tree
    if not response.names:
        reader.refuse("its left side names no column.")
    transform = tree.op if tree.op in ("log", "sqrt") else None
    if transform:
        tree = tree.operands[0]
        inner = response.text
        while inner.startswith("("):
            inner = inner[1:-1].strip()
        response = Expression(tree, inner[inner.index("(") + 1 : -1].strip())
    while tree.op == "I":
        tree = tree.operands[0]
    shifted = tree.op == "+" and any(operand.op == "number" for operand in tree.operands)
    # Such a model would be right on its own scale, and then be summed as if it were the field value.
    if tree.op in ("log", "log10", "log1p", "sqrt") or (transform and shifted):
        reader.refuse(
            "only log(y) and sqrt(y) can be transformed back. Use one of those, "
            'or a plain response with link = "log". All three accept plots of 0.'
        )
    return response, transform


def _read_sum(reader: _FormulaReader, terms: list[Term]) -> list[Term]:
    sign = reader.accept("+", "-") or "+"
    while True:
        if reader.next.text in ("0", "1"):
            adds = (reader.take().text == "1") == (sign == "+")
            more: list[Term] = [()]
        else:
            adds, more = sign == "+", _read_crossing(reader)
        removed = set() if adds else {frozenset(term) for term in more}
        terms = _distinct(reader, [term for term in terms + more if frozenset(term) not in removed])
        if not (following := reader.accept("+", "-")):
            return terms
        sign = following


def _read_crossing(reader: _FormulaReader) -> list[Term]:
    terms = _read_interaction(reader)
    while reader.accept("*"):
        more = _read_interaction(reader)
        terms = _distinct(reader, terms + more + _products(reader, terms, more))
    return terms


def _read_interaction(reader: _FormulaReader) -> list[Term]:
    terms = _read_factor(reader)
    while reader.accept(":"):
        terms = _products(reader, terms, _read_factor(reader))
    return terms


def _read_factor(reader: _FormulaReader) -> list[Term]:
    first = reader.next
    if first.text == ".":
        if not reader.dot:
            reader.refuse("there are no metrics or rasters here for '.' to stand for. Name the predictors.")
        reader.take()
        texts = {name: name if name.isidentifier() else f"`{name}`" for name in reader.dot}
        return [(Expression(Node("column", value=name), text),) for name, text in texts.items()]
    if reader.accept("("):
        with reader.nested():
            terms = _read_sum(reader, [])
        reader.expect(")")
        return terms
    if reader.accept_call("C"):
        column = reader.column()
        reader.expect(")")
        return [(Category(column, reader.since(first)),)]
    if first.kind != "name":
        reader.unexpected("a predictor")
    factor = Expression(reader.power(), reader.since(first))
    if not factor.names:
        reader.refuse(f"the term {factor.text[:40]!r} names no column.")
    return [(factor,)]


def _products(reader: Reader, left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(reader, (tuple(dict.fromkeys(a + b)) for a in left for b in right))


def _distinct(reader: Reader, terms: Iterable[Term]) -> list[Term]:
    kept: dict[frozenset[Expression | Category], Term] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
        if len(kept) > MAX_TERMS + (frozenset() in kept):
            reader.refuse(f"it expands to more than {MAX_TERMS} terms. Use fewer, or fewer '*'.")
        if len(term) > MAX_FACTORS:
            reader.refuse(f"one of its terms multiplies more than {MAX_FACTORS} factors.")
    return list(kept.values())


def _check_roles(reader: Reader, formula: Formula) -> None:
    if formula.response in formula.predictors and len(formula.target.names) == 1:
        reader.refuse(f"{formula.response!r} is on both sides. Predict it from other columns.")
    numeric = {n for term in formula.terms for f in term if isinstance(f, Expression) for n in f.numeric}
    for name in formula.categorical:
        if name in numeric:
            reader.refuse(f"{name!r} is used both as a class and as a number. Choose one.")


def as_powers(term: Term) -> Term:
    """The term as it enters a multiplicative model: bˣ for a class, xᵇ = exp(b log x) for a number."""
    return tuple(factor if isinstance(factor, Category) else _logged(factor) for factor in term)


def _logged(factor: Expression) -> Expression:
    if factor.tree.op in ("log", "log10", "log1p") or factor.is_condition:
        return factor
    if factor.tree.op == "exp":
        return Expression(Node("I", factor.tree.operands), "I" + factor.text.removeprefix("exp"))
    return Expression(Node("log", (factor.tree,)), f"log({factor.text})")
