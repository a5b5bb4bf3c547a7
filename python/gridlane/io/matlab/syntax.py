"""The tree that the parser makes and the interpreter walks. Offsets count bytes of the UTF-8 text."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from gridlane._base.types import Floats, Ints


class ScriptError(Exception):
    """A refusal. The statement that it passes through supplies the offset if it has none."""

    def __init__(self, cause: str, offset: int | None = None) -> None:
        super().__init__(cause)
        self.offset = offset


class Literal(NamedTuple):
    value: float | str | Floats


class Field(NamedTuple):
    name: str


class Subscripts(NamedTuple):
    """`(...)` or `{...}` after a name. None stands for a bare colon."""

    arguments: list[Expression | None]
    braces: bool


class Reference(NamedTuple):
    """A variable or a call, with its fields and subscripts."""

    name: str
    path: list[Field | Subscripts]


class Unary(NamedTuple):
    operator: str
    operand: Expression


class Chain(NamedTuple):
    """Operators of one precedence, applied from the left."""

    first: Expression
    rest: list[tuple[str, Expression]]


class Row(NamedTuple):
    elements: list[Expression]
    offset: int


class NumberRows(NamedTuple):
    values: Floats
    offsets: Ints


class TextRows(NamedTuple):
    values: tuple[str, ...]


class Brackets(NamedTuple):
    rows: list[Row | NumberRows | TextRows]
    braces: bool


Expression: TypeAlias = Literal | Reference | Unary | Chain | Brackets


class Assignment(NamedTuple):
    offset: int
    targets: list[Reference]
    value: Expression


class Command(NamedTuple):
    offset: int
    name: str
    words: list[str]


class If(NamedTuple):
    offset: int
    branches: list[tuple[Expression, list[Statement]]]


class For(NamedTuple):
    offset: int
    variable: str
    values: Expression
    body: list[Statement]


Statement: TypeAlias = Assignment | Command | If | For


class Script(NamedTuple):
    outputs: list[str]
    body: list[Statement]
