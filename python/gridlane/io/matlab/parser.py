"""From MATLAB text to a syntax tree, by recursive descent. The core scans rows of plain literals."""

import re

import numpy as np

from gridlane import _core
from gridlane.io import limits
from gridlane.io.matlab import syntax as tree
from gridlane.io.matlab.scanner import Scanner
from gridlane.io.matlab.syntax import Expression, ScriptError, Statement

_NAME = re.compile(rb"[A-Za-z]\w*")
_NUMBER = re.compile(rb"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?")
# Numbers in a row that are each followed by another, and so are no operands.
_NUMBER_RUN = re.compile(rb"(?:[-+]?\d++\.?+\d*+(?:[eE][-+]?\d++)?(?:[ \t]*+,[ \t]*+|[ \t]++)(?=[-+]?\d))++")
_TEXT = re.compile(rb"'(?:[^'\n]|'')*+'" rb'|"(?:[^"\n]|"")*+"')
_FIELD = re.compile(rb"\.[A-Za-z]\w*")
_TRANSPOSE = re.compile(rb"\.?'")
_PREFIX = re.compile(rb"[-+~!]")
_OPERATOR = re.compile(rb"\|\|?|&&?|[<>]=?|[=~!]=|[-+:]|\.?[*/^]")
_SIGNED_ELEMENT = re.compile(rb"[-+](?![ \t]|\.\.\.)")
_BARE_COLON = re.compile(rb":(?=[ \t]*[,)}])")
_END_OF_ROW = re.compile(rb"[;\n%#\]}]|\Z")
_END_OF_STATEMENT = re.compile(rb"[;,\n%#]|\Z")
_WORDS = re.compile(rb"[^;,\n%#]*")
_ASSIGNS = re.compile(rb"=(?!=)")
_KEYWORD = re.compile(
    rb"(?:if|for|elseif|else|end(?:if|for|function)?|function|while|switch|try|parfor|persistent)\b"
)
_CLOSERS = ("elseif", "else", "end", "endif", "endfor", "endfunction", "function")
_HEADER = re.compile(rb"function\b(?:[^\n%#;.]|\.\.\.[^\n]*\n|\.)*+")

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./", "^ .^")
_PRECEDENCE = {operator: level for level, group in enumerate(_LEVELS) for operator in group.split()}
_POWER = _PRECEDENCE["^"]


def parse(text: bytes) -> tree.Script:
    return _Parser(text).script()


class _Parser(Scanner):
    def script(self) -> tree.Script:
        """The first function, or the script. Later functions cannot act unless called, which is refused."""
        self.skip_gap(b";,\n")
        header = self.take(_HEADER)
        outputs = re.findall(r"[A-Za-z]\w*", re.sub(r"\.\.\..*", " ", header).rpartition("=")[0])[1:]
        body, closer = self._block(outermost=True)
        if closer not in ("", "function"):
            if not header or closer not in ("end", "endfunction"):
                raise ScriptError(f"this {closer} closes nothing", self.offset)
            after, closer = self._block()
            if after or closer not in ("", "function"):
                offset = after[0].offset if after else self.offset
                raise ScriptError("there is code after the function's end", offset)
        return tree.Script(outputs, body)

    def _block(self, outermost: bool = False) -> tuple[list[Statement], str]:
        """Statements up to a closing keyword, and that keyword ('' at the end of the file)."""
        body: list[Statement] = []
        with self.nested():
            while True:
                self.skip_gap(b";,\n")
                start, keyword = self.offset, self.take(_KEYWORD)
                if keyword in _CLOSERS or start == len(self.text):
                    return body, keyword
                if keyword == "if":
                    body.append(self._if(start))
                elif keyword == "for":
                    body.append(self._for(start))
                elif keyword:
                    raise ScriptError(f"{keyword} is not supported in a case file", start)
                else:
                    body.append(statement := self._simple_statement())
                    if outermost and isinstance(statement, tree.Command) and statement.name == "return":
                        return body, ""

    def _if(self, start: int) -> tree.If:
        branches, closer = [], "elseif"
        while closer == "elseif":
            condition = self._expression()
            body, closer = self._block()
            branches.append((condition, body))
        if closer == "else":
            body, closer = self._block()
            branches.append((tree.Literal(1.0), body))
        if closer not in ("end", "endif"):
            raise ScriptError("this if has no end", start)
        return tree.If(start, branches)

    def _for(self, start: int) -> tree.For:
        bracketed = self.accept(b"(")
        variable = self._name()
        self.expect(b"=")
        values = self._expression()
        if bracketed:
            self.expect(b")")
        body, closer = self._block()
        if closer not in ("end", "endfor"):
            raise ScriptError("this for has no end", start)
        return tree.For(start, variable, values, body)

    def _simple_statement(self) -> Statement:
        start = self.offset
        statement: Statement
        if self.accept(b"["):
            targets = []
            while not self.accept(b"]"):
                targets.append(tree.Reference("~", []) if self.accept(b"~") else self._reference(True))
                self.accept(b",")
            self.expect(b"=")
            statement = tree.Assignment(start, targets, self._expression())
        elif not self.sees(_NAME):
            raise self.unexpected("a statement")
        else:
            target = self._reference(False)
            self.skip_blanks()
            if self.take(_ASSIGNS):
                statement = tree.Assignment(start, [target], self._expression())
            elif target.path:
                statement = tree.Assignment(start, [], target)
            else:
                statement = tree.Command(start, target.name, self.take(_WORDS).split())
        self.skip_blanks()
        if not (self.sees(_END_OF_STATEMENT) or self.sees(_KEYWORD)):
            raise self.unexpected("the end of the statement")
        return statement

    def _name(self) -> str:
        self.skip_blanks()
        if name := self.take(_NAME):
            return name
        raise self.unexpected("a name")

    def _expression(self, in_row: bool = False, lowest: int = 0) -> Expression:
        """Inside a row, blanks part elements: `[1 -2]` has two, and `[1 - 2]` has one."""
        value = self._operand(in_row, lowest)
        chained = None
        while True:
            before = self.offset
            parted = self.skip_blanks() and in_row and self.sees(_SIGNED_ELEMENT)
            operator = "" if parted else self.take(_OPERATOR)
            level = _PRECEDENCE.get(operator, -1)
            if level < lowest:
                self.offset = before
                return value
            step = operator, self._expression(in_row, level + 1)
            if level == chained and isinstance(value, tree.Chain):
                value.rest.append(step)
            else:
                value, chained = tree.Chain(value, [step]), level
            if level == _POWER and isinstance(step[1], tree.Unary) and step[1].operator == "'":
                raise ScriptError("put brackets round a power or its exponent before transposing", before)

    def _operand(self, in_row: bool, lowest: int) -> Expression:
        self.skip_blanks()
        value: Expression
        if number := self.take(_NUMBER):
            if self.sees(_NAME):
                raise self.unexpected(f"a separator after {number}")
            value = tree.Literal(float(number.lower().replace("d", "e")))
        elif quoted := self.take(_TEXT):
            value = tree.Literal(quoted[1:-1].replace(quoted[0] * 2, quoted[0]))
        else:
            with self.nested():
                if prefix := self.take(_PREFIX):
                    return tree.Unary(prefix, self._expression(in_row, max(lowest, _POWER)))
                value = self._compound(in_row)
        transposed = False
        while self.take(_TRANSPOSE):
            transposed = not transposed
        return tree.Unary("'", value) if transposed else value

    def _compound(self, in_row: bool) -> Expression:
        if self.sees(_NAME):
            return self._reference(in_row)
        if self.accept(b"("):
            value = self._expression()
            self.expect(b")")
            return value
        if self.accept(b"["):
            return self._brackets(b"]")
        if self.accept(b"{"):
            return self._brackets(b"}")
        raise self.unexpected("a value")

    def _reference(self, in_row: bool) -> tree.Reference:
        reference = tree.Reference(self._name(), [])
        while len(reference.path) < limits.NESTING:
            if not in_row:
                self.skip_blanks()
            if field := self.take(_FIELD):
                reference.path.append(tree.Field(field[1:]))
            elif self.peek() in (b"(", b"{"):
                reference.path.append(self._subscripts())
            else:
                return reference
        raise ScriptError(f"nesting is deeper than the limit of {limits.NESTING}", self.offset)

    def _subscripts(self) -> tree.Subscripts:
        closer = b"}" if self.peek() == b"{" else b")"
        self.offset += 1
        arguments: list[Expression | None] = []
        while not self.accept(closer):
            if arguments and not self.accept(b","):
                raise self.unexpected(f"',' or {closer.decode()!r}")
            self.skip_blanks()
            arguments.append(None if self.take(_BARE_COLON) else self._expression())
        return tree.Subscripts(arguments, closer == b"}")

    def _brackets(self, closer: bytes) -> tree.Brackets:
        start, brackets = self.offset, tree.Brackets([], closer == b"}")
        while True:
            self.skip_gap(b";,\n")
            if self.accept(closer):
                return brackets
            if not self.peek():
                raise ScriptError(f"this bracket is never closed by {closer.decode()}", start)
            brackets.rows.append(self._literal_rows(brackets.braces) or self._row(brackets.braces))

    def _literal_rows(self, braces: bool) -> tree.NumberRows | tree.TextRows | None:
        if braces:
            texts, self.offset = _core.files.text_rows(self.text, self.offset)
            return tree.TextRows(texts) if texts else None
        values, offsets, self.offset = _core.files.number_rows(self.text, self.offset)
        return tree.NumberRows(values, offsets) if len(values) else None

    def _row(self, braces: bool) -> tree.Row:
        row = tree.Row([], self.offset)
        while True:
            if not braces and (run := self.take(_NUMBER_RUN)):
                row.elements.append(tree.Literal(np.array([run.replace(",", " ").split()], float)))
            row.elements.append(self._expression(in_row=True))
            parted = self.skip_blanks() | self.accept(b",")
            self.skip_blanks()
            if self.sees(_END_OF_ROW):
                return row
            if self.peek() == b"=":
                raise ScriptError("an assignment inside brackets: is a ] missing above?", self.offset)
            if not parted:
                raise self.unexpected("a blank or a comma")
