"""Arithmetic and comparisons on columns, for formulas, allometry and class rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sylvest.models.formulas.syntax import COMPARISONS, Node, Reader
from sylvest.models.values import is_label

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "negative": np.negative,
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "max": np.maximum,
    "min": np.minimum,
}


@dataclass(frozen=True)
class Expression:
    """A parsed expression. True is 1, false is 0, and what depends on a missing value is NaN.

    >>> parse_expression("agb > 0 and h < 2^3").evaluate({"agb": np.array([5, 0, np.nan]), "h": np.ones(3)})
    array([ 1.,  0., nan])
    """

    tree: Node
    text: str = field(compare=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads, in order of appearance."""
        return tuple(dict.fromkeys(node.value for node in self.tree.walk() if node.op == "column"))

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        """The columns that it compares with quoted text."""
        return tuple(dict.fromkeys(column for column, _ in self.compared))

    @cached_property
    def compared(self) -> tuple[tuple[str, str], ...]:
        """Each column that it compares with quoted text, and that text."""
        return tuple(dict.fromkeys(pair for node in self.tree.walk() if (pair := _column_and_text(node))))

    @cached_property
    def equated(self) -> tuple[tuple[str, float], ...]:
        """Each column that it asks to equal a number, and that number."""
        tests = (
            {each.op: each.value for each in node.operands} for node in self.tree.walk() if node.op == "=="
        )
        return tuple(
            (test["column"], float(test["number"])) for test in tests if {*test} == {"column", "number"}
        )

    @cached_property
    def numeric(self) -> tuple[str, ...]:
        """The columns that it reads as numbers."""
        parents = (
            node
            for node in Node("I", (self.tree,)).walk()
            if not (_column_and_text(node) or node.op == "missing")
        )
        return tuple(dict.fromkeys(o.value for node in parents for o in node.operands if o.op == "column"))

    @property
    def is_condition(self) -> bool:
        node = self.tree
        while node.op == "I":
            node = node.operands[0]
        return node.op in (*COMPARISONS, "and", "or", "not", "missing")

    def evaluate(self, values: Mapping[str, Any]) -> NDArray[np.floating]:
        """The value for each row of the columns; a single number if it reads none."""
        with np.errstate(all="ignore"):
            return np.asarray(evaluate_tree(self.tree, values))


def parse_expression(text: str, *, what: str = "expression") -> Expression:
    """Parse arithmetic such as `0.06 * dbh^2.5` or `stems_2 < 0.7 * stems_1 and stage == "mature"`."""
    reader = Reader(text, what)
    expression = read_expression(reader)
    reader.finish()
    return expression


def read_expression(reader: Reader) -> Expression:
    first = reader.next
    tree = reader.expression()
    if tree.op == "text":
        reader.refuse("put a column's name in `backticks`, not in quotes.")
    return Expression(tree, reader.since(first))


def evaluate_tree(node: Node, values: Mapping[str, Any]) -> Any:
    if node.op == "number":
        return float(node.value)
    if node.op == "column":
        column = np.asarray(values[node.value])
        return column if column.dtype.kind == "f" else column.astype(np.float64)
    if node.op == "missing":
        tested = node.operands[0]
        if tested.op == "column" and isinstance(values[tested.value], pd.Categorical):
            return (values[tested.value].codes < 0).astype(np.float64)
        return np.isnan(evaluate_tree(tested, values)).astype(np.float64)
    if pair := _column_and_text(node):
        same = is_label(values[pair[0]], pair[1])
        return same if node.op == "==" else 1 - same
    operands = [evaluate_tree(operand, values) for operand in node.operands]
    result = _apply(node.op, operands)
    # A Python float leaves float32 columns as they are, where a numpy one would widen them.
    return float(result) if np.ndim(result) == 0 else result


def _apply(op: str, operands: list[Any]) -> Any:
    if op in COMPARISONS:
        left, right = operands
        truth = np.asarray(_OPERATIONS[op](left, right), np.result_type(left, right))
        return np.where(np.isnan(left) | np.isnan(right), np.nan, truth)
    if op in _OPERATIONS:
        return _OPERATIONS[op](*operands)
    if op == "where":
        condition, chosen, otherwise = operands
        return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))
    truths = [np.abs(np.sign(operand)) for operand in operands]
    if op == "not":
        return 1 - truths[0]
    # One false operand settles `and`, and one true operand `or`, even if the other is missing.
    settled = float(op == "or")
    return np.where((truths[0] == settled) | (truths[1] == settled), settled, truths[0] * truths[1])


def _column_and_text(node: Node) -> tuple[str, str] | None:
    by_kind = {operand.op: operand.value for operand in node.operands}
    return (by_kind["column"], by_kind["text"]) if "text" in by_kind else None
