import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sylvest.errors import InputError
from sylvest.models.formulas.expression import parse_expression
from sylvest.models.formulas.formula import parse_formula, term_name

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@pytest.mark.parametrize(
    ("right", "terms", "intercept"),
    [
        ("a + b + a", ["a", "b"], True),
        ("a * b", ["a", "b", "a:b"], True),
        ("a*b - b:a", ["a", "b"], True),
        ("(a + b):C(c) + d", ["d", "a:C(c)", "b:C(c)"], True),
        ("0 + a", ["a"], False),
        ("a - 1", ["a"], False),
        ("-1 + a", ["a"], False),
        ("1", [], True),
        ("a^2 + a**2 + I(a / b) + log( a )", ["a^2", "I(a / b)", "log( a )"], True),
        ("h.mean + `høyde (m)` + C + class + max", ["h.mean", "`høyde (m)`", "C", "class", "max"], True),
    ],
)
def test_terms(right, terms, intercept):
    formula = parse_formula(f"y ~ {right}")
    assert ([term_name(term) for term in formula.terms], formula.intercept) == (terms, intercept)


@pytest.mark.parametrize(
    ("left", "transform", "target"),
    [
        ("y", None, "y"),
        ("log(y)", "log", "y"),
        ("(sqrt( y / 2 ))", "sqrt", "y / 2"),
        ("y > 0", None, "y > 0"),
    ],
)
def test_response(left, transform, target):
    formula = parse_formula(f"{left} ~ x")
    assert (formula.response, formula.transform, formula.target.text) == ("y", transform, target)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("agb", "no '~'"),
        ("agb ~", "expected a predictor"),
        ("agb ~ h ~ d", "expected an operator"),
        ("agb ~ h / d", "inside I()"),
        ("agb ~ lgo(h)", "Did you mean 'log'"),
        ("agb ~ agb", "both sides"),
        ("agb ~ 0", "no terms"),
        ("agb ~ h + C(h)", "both as a class"),
        ("log(agb + 1) ~ h", "transformed back"),
        ("log10(agb) ~ h", "transformed back"),
        ("I(log(agb)) ~ h", "transformed back"),
        ("log(sqrt(agb)) ~ h", "transformed back"),
        ("agb ~ print('x')", "no function 'print'"),
        ("agb ~ h.sum()", "no function"),
        ("agb ~ I(h[0])", "expected"),
        ("agb ~ I(h = 2)", "Compare with '=='"),
        ("agb ~ I(h + 'a')", "quoted text"),
        ("agb ~ I(h * 1e999)", "too large"),
        ("agb ~ " + "(" * 500 + "h" + ")" * 500, "nests"),
        ("agb ~ I(" + "-" * 500 + "h)", "nests"),
        ("agb ~ I(" + "h+" * 1000 + "h)", "operations"),
        ("agb ~ " + "*".join(f"x{i}" for i in range(40)), "200 terms"),
        ("agb ~ " + ":".join(f"x{i}" for i in range(40)), "factors"),
        ("agb ~ " + "h + " * 5000 + "h", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_say_why(text, cause):
    with pytest.raises(InputError) as error:
        parse_formula(text)
    assert cause in str(error.value) and len(str(error.value)) < 400


def test_the_longest_expression_allowed_can_be_used():
    formula = parse_formula("y ~ I(" + "h+" * 199 + "h)")
    assert formula.terms[0][0].evaluate({"h": np.ones(1)}) == 200
    assert formula == parse_formula(formula.text)


PIECES = [*"yab()+-*/^:~,<>=!&|`'\"01. ", "log(", "C(", "I(", "where(", " and ", " not ", "1e", "é", "²"]


@seeded
@given(
    st.binary().map(lambda raw: raw.decode(errors="replace"))
    | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
)
def test_any_text_parses_to_a_formula_that_reads_back_or_is_refused(text):
    for candidate in (text, f"y ~ {text}", f"{text} ~ x", f"y ~ I({text})"):
        with contextlib.suppress(InputError):
            formula = parse_formula(candidate)
            assert parse_formula(formula.text) == formula
            assert parse_expression(formula.target.text) == formula.target


A, B = np.array([0.5, 2.0, -3.0]), np.array([4.0, 2.0, 0.25])
LEAVES = st.sampled_from([("a", A), ("b", B), ("2", np.full(3, 2.0)), (".5", np.full(3, 0.5))])
OPERATORS = {"+": (1, np.add), "-": (1, np.subtract), "*": (2, np.multiply), "/": (2, np.divide)}
OPERATORS["^"] = (4, np.power)


def combine(op, left, right):
    """Text with only the brackets that arithmetic needs, its value, and how tightly it binds."""
    with np.errstate(all="ignore"):
        if op == "negative":
            return "-" + (left[0] if left[2] >= 3 else f"({left[0]})"), -left[1], 3
        rank, function = OPERATORS[op]
        first = left[0] if left[2] >= rank + (op == "^") else f"({left[0]})"
        second = right[0] if right[2] >= (3 if op == "^" else rank + 1) else f"({right[0]})"
        return f"{first} {op} {second}", function(left[1], right[1]), rank


TREES = st.recursive(
    LEAVES.map(lambda leaf: (*leaf, 5)),
    lambda inner: st.builds(combine, st.sampled_from([*OPERATORS, "negative"]), inner, inner),
    max_leaves=10,
)


@seeded
@given(TREES)
def test_precedence_is_that_of_arithmetic(tree):
    text, value, _ = tree
    np.testing.assert_allclose(parse_expression(text).evaluate({"a": A, "b": B}) + np.zeros(3), value)


@seeded
@given(st.lists(st.sampled_from("abcde"), min_size=1, max_size=6))
def test_crossing_gives_every_subset(names):
    assert len(parse_formula("y ~ " + " * ".join(names)).terms) == 2 ** len(set(names)) - 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a > 0", [1, 0, np.nan]),
        ("a > 0 and b > 0", [0, 0, 0]),
        ("a > 0 | b > 0", [1, 0, np.nan]),
        ("not a > 0 or b == 0", [1, 1, 1]),
        ("where(a > 0, 2, b)", [2, 0, np.nan]),
        ("c == 'young'", [1, 0, np.nan]),
        ("'1' != k", [0, 1, np.nan]),
    ],
)
def test_a_missing_value_is_neither_true_nor_false(text, expected):
    values = {"a": [1, 0, np.nan], "b": [0, 0, 0], "c": ["young", "old", None], "k": [1.0, 2.0, np.nan]}
    np.testing.assert_array_equal(parse_expression(text).evaluate(values), expected)
