"""Walks the syntax tree. Its only effect is a set of variables."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gridlane._base.types import Ints
from gridlane.io import limits
from gridlane.io.matlab import library, values
from gridlane.io.matlab import syntax as tree
from gridlane.io.matlab.syntax import Expression, ScriptError, Statement
from gridlane.io.matlab.values import Subscript, Value

_WITHOUT_EFFECT = ("clc", "close", "global", "format", "warning", "disp", "display", "tic", "toc", "fprintf")
_JUMPS = ("return", "break", "continue")


@contextmanager
def _located(offset: int) -> Iterator[None]:
    try:
        yield
    except ScriptError as error:
        error.offset = offset if error.offset is None else error.offset
        raise


class Interpreter:
    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.row_offsets: dict[str, Ints] = {}
        """Where the rows of a table stand in the text, by the last name in its assignment."""
        self._budget = values.Budget()
        self._ends: list[int] = []
        self._loop_depth = self._loop_steps = 0

    def run(self, body: list[Statement]) -> str | None:
        """Returns the jump that ended the block, if one did."""
        with np.errstate(all="ignore"):
            for statement in body:
                with _located(statement.offset):
                    if jump := self._execute(statement):
                        return jump
        return None

    def _step(self, to_come: int = 0) -> None:
        self._loop_steps += self._loop_depth > 0
        if self._loop_steps + to_come > limits.LOOP_STEPS:
            raise ScriptError(f"the file's loops exceed the limit of {limits.LOOP_STEPS:,} operations")

    def _execute(self, statement: Statement) -> str | None:
        self._step()
        match statement:
            case tree.Assignment(_, targets, value):
                self._assign(targets, value)
            case tree.Command(_, name, words):
                return self._command(name, words)
            case tree.If(_, branches):
                return next((self.run(body) for test, body in branches if self._holds(test)), None)
            case tree.For():
                return self._loop(statement)
        return None

    def _loop(self, loop: tree.For) -> str | None:
        jump = None
        columns = values.numbers(self._evaluate(loop.values)).T
        self._step(to_come=len(columns))
        self._budget.spend(columns.size)
        self._loop_depth += 1
        for column in columns.copy():
            self._step()
            self.variables[loop.variable] = column[:, None]
            if (jump := self.run(loop.body)) in ("return", "break"):
                break
        self._loop_depth -= 1
        return jump if jump == "return" else None

    def _command(self, name: str, words: list[str]) -> str | None:
        if name in self.variables or name in _JUMPS:
            if words:
                raise ScriptError(f"expected '=' after {name}, but found {words[0]!r}")
            return name if name in _JUMPS else None
        if name == "define_constants":
            for columns in library.COLUMN_NAMES.values():
                self._budget.spend(100 * len(columns))
                self.variables |= {column: values.scalar(number) for column, number in columns.items()}
        elif name in ("clear", "clearvars") and all(word.isidentifier() for word in words):
            for variable in list(self.variables) if words in ([], ["all"]) else words:
                self.variables.pop(variable, None)
        elif name not in _WITHOUT_EFFECT:
            raise ScriptError(f"{name} is not a supported command")
        return None

    def _assign(self, targets: list[tree.Reference], source: Expression) -> None:
        called = source.name if isinstance(source, tree.Reference) else None
        results: list[Value]
        if not targets and called in _WITHOUT_EFFECT:
            return
        if called in library.COLUMN_NAMES:
            results = [values.scalar(number) for number in library.COLUMN_NAMES[called].values()]
        elif called == "size" and len(targets) == 2:
            results = [values.scalar(size) for size in values.numbers(self._evaluate(source)).flat]
        else:
            results = [self._evaluate(source)]
        if len(targets) > len(results):
            raise ScriptError(f"{len(targets)} names are given {len(results)} values")
        deletes = isinstance(source, tree.Brackets) and not source.rows and not source.braces
        for target, result in zip(targets, results, strict=False):
            self._step()
            # Outside a loop, a literal is evaluated once, so nothing else can see it change.
            private = _is_literal(source) and not self._loop_depth
            self._store(target, result if private else self._budget.copy(result, len(target.path)), deletes)
            self._remember_rows(target, source, deletes)

    def _remember_rows(self, target: tree.Reference, source: Expression, deletes: bool) -> None:
        fields = [step.name for step in target.path if isinstance(step, tree.Field)]
        name, whole = [target.name, *fields][-1], len(fields) == len(target.path)
        if whole or deletes:
            self.row_offsets.pop(name, None)
        if whole and isinstance(source, tree.Brackets) and not source.braces and source.rows:
            self.row_offsets[name] = np.concatenate([_offsets(row) for row in source.rows])

    def _store(self, target: tree.Reference, value: Value, deletes: bool) -> None:
        holder: Any = self.variables
        name = target.name
        for place, step in enumerate(target.path, 1):
            if isinstance(step, tree.Field):
                if isinstance(holder.get(name), np.ndarray) and holder[name].size == 0:
                    del holder[name]
                holder, name = holder.setdefault(name, {}), step.name
                if not isinstance(holder, dict):
                    raise ScriptError(f"field {name} is set on something that is not a struct")
            elif place < len(target.path):
                raise ScriptError("arrays of structs, and subscripts of subscripts, cannot be assigned")
            else:
                old = holder.get(name, np.empty((0, 0)))
                subscripts = self._subscripts(old, step)
                if deletes and not step.braces:
                    value = values.deleted(old, subscripts, self._budget)
                else:
                    value = values.assigned(
                        old, subscripts, _in_cell(value) if step.braces else value, self._budget
                    )
        holder[name] = value

    def _holds(self, condition: Expression) -> bool:
        array = values.numbers(self._evaluate(condition))
        self._budget.spend(array.size)
        return bool(array.size and array.all())

    def _evaluate(self, expression: Expression) -> Value:
        self._step()
        match expression:
            case tree.Literal(value):
                return value if isinstance(value, str) else values.scalar(value)
            case tree.Reference():
                return self._look_up(expression)
            case tree.Unary(operator, operand):
                return library.unary(operator, self._evaluate(operand), self._budget)
            case tree.Chain():
                return self._chain(expression)
        return self._brackets(expression)

    def _chain(self, chain: tree.Chain) -> Value:
        kind, operands = chain.rest[0][0], [chain.first, *(operand for _, operand in chain.rest)]
        if kind == ":":
            return library.span([self._evaluate(operand) for operand in operands], self._budget)
        if kind in ("&&", "||"):
            return np.array([[(all if kind == "&&" else any)(map(self._holds, operands))]])
        result = self._evaluate(chain.first)
        for operator, operand in chain.rest:
            result = library.binary(operator, result, self._evaluate(operand), self._budget)
        return result

    def _look_up(self, reference: tree.Reference) -> Value:
        name, path = reference
        if name == "end" and self._ends:
            return values.scalar(self._ends[-1])
        if name in self.variables:
            value = self.variables[name]
        else:
            given: list[Expression | None] = []
            if path and isinstance(path[0], tree.Subscripts):
                given, path = path[0].arguments, path[1:]
            arguments = [":" if argument is None else self._evaluate(argument) for argument in given]
            value = library.call(name, arguments, self._budget)
        for step in path:
            if isinstance(step, tree.Field):
                if not isinstance(value, dict) or step.name not in value:
                    raise ScriptError(f"{name} has no field {step.name}")
                value = value[step.name]
                continue
            value = values.selected(value, self._subscripts(value, step), self._budget)
            if step.braces:
                if not values.is_cell(value) or value.size != 1:
                    raise ScriptError("braces must pick one cell of a cell array")
                value = value[0, 0]
        return value

    def _subscripts(self, value: Value, step: tree.Subscripts) -> list[Subscript]:
        shape = values.shape_of(value)
        subscripts: list[Subscript] = []
        for axis, argument in enumerate(step.arguments):
            self._ends.append(math.prod(shape) if len(step.arguments) == 1 else shape[min(axis, 1)])
            subscripts.append(None if argument is None else self._evaluate(argument))
            length, subscript = self._ends.pop(), subscripts[-1]
            self._budget.spend(length if subscript is None else math.prod(values.shape_of(subscript)))
        return subscripts

    def _brackets(self, brackets: tree.Brackets) -> Value:
        blocks: list[Value] = []
        width = None
        for row in brackets.rows:
            if isinstance(row, tree.TextRows):
                block: Value = np.array(row.values, object)[:, None]
            elif isinstance(row, tree.NumberRows):
                block = row.values
            else:
                with _located(row.offset):
                    parts = [self._evaluate(element) for element in row.elements]
                    if brackets.braces:
                        parts = [_in_cell(self._budget.copy(part)) for part in parts]
                    block = values.joined(parts, 1, self._budget)
            if isinstance(block, np.ndarray) and block.size:
                if width not in (None, block.shape[1]):
                    cause = f"this row has {block.shape[1]} columns, but the rows above have {width}"
                    raise ScriptError(cause, next(iter(_offsets(row).tolist()), None))
                width = block.shape[1]
            blocks.append(block)
        if brackets.braces and not blocks:
            return np.empty((0, 0), object)
        return values.joined(blocks, 0, self._budget)


def _in_cell(value: Value) -> Value:
    if isinstance(value, dict) or values.is_cell(value):
        raise ScriptError("a cell may hold text or numbers, not a struct or another cell array")
    return values.cell(value)


def _is_literal(source: Expression) -> bool:
    return isinstance(source, tree.Brackets) and not any(isinstance(row, tree.Row) for row in source.rows)


def _offsets(row: tree.Row | tree.NumberRows | tree.TextRows) -> Ints:
    if isinstance(row, tree.NumberRows):
        return row.offsets
    return np.array([row.offset] if isinstance(row, tree.Row) else [], np.int64)
