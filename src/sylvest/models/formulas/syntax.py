"""The tokens and the grammar of arithmetic. Text becomes a tree here, and is never run as code."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from sylvest.errors import InputError, suggest

MAX_CHARACTERS = 10_000
MAX_NESTING = 20
MAX_OPERATIONS = 200

ARGUMENTS = {
    **dict.fromkeys(("I", "abs", "cos", "exp", "log", "log10", "log1p", "missing", "sin", "sqrt"), 1),
    "max": 2,
    "min": 2,
    "where": 3,
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_SYNONYMS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "ln": "log"}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<symbol>\*\*|&&|\|\||[<>=!]=|[-+*/^()<>,:~&|!]|(?:and|or|not)(?![\w.]))
      | (?P<name>[^\W\d][\w.]*|`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<other>\S)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """A `number`, a `column`, a `text`, or an operator or function with its operands."""

    op: str
    operands: tuple[Node, ...] = ()
    value: str = ""

    def walk(self) -> Iterator[Node]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.operands))


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    end: int


class Reader:
    """Reads a formula or an expression from left to right. `what` names it in messages."""

    def __init__(self, text: str, what: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"The {what} must be text, not {type(text).__name__}.")
        self.text, self.what = text, what
        if len(text) > MAX_CHARACTERS:
            self.refuse(f"it has more than {MAX_CHARACTERS:,} characters. Shorten it.")
        self._tokens = [
            Token(str(found.lastgroup), found.group(), found.start(), found.end())
            for found in _TOKEN.finditer(text)
        ] + [Token("end", "", len(text), len(text))]
        self._position = self._nesting = self._operations = 0

    @property
    def names(self) -> set[str]:
        """Every name in the text, and '.' if that stands alone."""
        return {token.text.strip("`") for token in self._tokens if token.kind == "name" or token.text == "."}

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def take(self) -> Token:
        token = self.next
        self._position += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> str | None:
        """Take the next token if it is one of these symbols."""
        symbol = _SYNONYMS.get(self.next.text, self.next.text)
        if self.next.kind != "symbol" or symbol not in symbols:
            return None
        self.take()
        return symbol

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.unexpected(repr(symbol))

    def finish(self) -> None:
        if self.next.kind != "end":
            self.unexpected("an operator or the end")

    def accept_call(self, function: str) -> bool:
        """Take the opening of a call to this function, if that comes next."""
        if self.next.text != function or self._tokens[self._position + 1].text != "(":
            return False
        self._position += 2
        return True

    def column(self) -> str:
        if self.next.kind != "name":
            self.unexpected("the name of a column")
        return self.take().text.strip("`")

    def since(self, token: Token) -> str:
        """The text from a token to the last one taken."""
        return self.text[token.start : self._tokens[self._position - 1].end]

    def refuse(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        raise InputError(f"Cannot use the {self.what} {shown!r}: {cause}")

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else f"{token.text[:40]!r} at character {token.start + 1}"
        hint = " Compare with '=='." if token.text == "=" else ""
        self.refuse(f"expected {wanted}, but found {found}.{hint}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            self.refuse(f"it nests more than {MAX_NESTING} deep. Simplify it.")
        yield
        self._nesting -= 1

    def expression(self) -> Node:
        self._operations = 0
        return self._either()

    def power(self) -> Node:
        """A name or a call, raised to a power or not: the unit from which a formula builds its terms."""
        self._operations = 0
        return self._power()

    def _node(self, op: str, *operands: Node) -> Node:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            self.refuse(f"it has more than {MAX_OPERATIONS} operations in one expression. Simplify it.")
        kinds = {operand.op for operand in operands}
        if "text" in kinds and (op not in ("==", "!=") or kinds != {"text", "column"}):
            self.refuse("quoted text can only be compared with a column, by == or !=.")
        return Node(op, operands)

    def _either(self) -> Node:
        node = self._both()
        while self.accept("or"):
            node = self._node("or", node, self._both())
        return node

    def _both(self) -> Node:
        node = self._comparison()
        while self.accept("and"):
            node = self._node("and", node, self._comparison())
        return node

    def _comparison(self) -> Node:
        if self.accept("not"):
            with self.nested():
                return self._node("not", self._comparison())
        node = self._sum()
        if op := self.accept(*COMPARISONS):
            node = self._node(op, node, self._sum())
            if self.accept(*COMPARISONS):
                self.refuse("comparisons do not chain. Write `0 < x and x < 5`.")
        return node

    def _sum(self) -> Node:
        node = self._product()
        while op := self.accept("+", "-"):
            node = self._node(op, node, self._product())
        return node

    def _product(self) -> Node:
        node = self._signed()
        while op := self.accept("*", "/"):
            node = self._node(op, node, self._signed())
        return node

    def _signed(self) -> Node:
        if op := self.accept("+", "-"):
            with self.nested():
                return self._node("negative" if op == "-" else "I", self._signed())
        return self._power()

    def _power(self) -> Node:
        node = self._atom()
        if self.accept("^"):
            with self.nested():
                return self._node("^", node, self._signed())
        return node

    def _atom(self) -> Node:
        if self.accept("("):
            with self.nested():
                node = self._either()
            self.expect(")")
            return node
        if self.next.kind not in ("number", "text", "name"):
            self.unexpected("a name or a number")
        token = self.take()
        if token.kind == "text":
            return Node("text", value=token.text[1:-1])
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self.refuse(f"the number {token.text[:40]} is too large.")
            return Node("number", value=repr(float(token.text)))
        if self.accept("("):
            return self._call(_SYNONYMS.get(token.text, token.text))
        if token.text == "pi":
            return Node("number", value=repr(math.pi))
        return Node("column", value=token.text.strip("`"))

    def _call(self, function: str) -> Node:
        if function not in ARGUMENTS:
            self.refuse(f"there is no function {function[:40]!r}. {suggest(function, ARGUMENTS)}")
        with self.nested():
            operands = [self._either()]
            while self.accept(","):
                operands.append(self._either())
        self.expect(")")
        if len(operands) != ARGUMENTS[function]:
            self.refuse(f"{function}() takes {ARGUMENTS[function]} argument(s), not {len(operands)}.")
        return self._node(function, *operands)
