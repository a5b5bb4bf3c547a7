"""Runs the part of a script that builds a circuit.

A script is a program: it can write files, start an editor and load libraries. So the engine never opens one.
Each line is split into words here, and only what is known to be harmless is put together again and passed on.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gridlane._base.errors import InputError
from gridlane._base.unmodelled import unmodelled
from gridlane.io import limits
from gridlane.io.opendss.data_files import array_layout, check_numbers, place_buses
from gridlane.io.opendss.words import Word, lines_of, words_of
from gridlane.io.text import read_bytes

MOST_LINES, MOST_REDIRECTS = 2_000_000, 20_000
"""Of a script with all that it redirects to, counting each time."""

_VARIABLE = re.compile(r"(?<![\w.\\/-])@\w+")

_PASSED = """
    select enable disable open close clear clearall calcvoltagebases setkvbase buildy init reset
    makebuslist reprocessbuses setbusxy setloadandgenkv allocateloads reconductor remove reduce
    makeposseq interpolate rotate _initsnap _solvenocontrol _samplecontrols _docontrolactions
    _solvedirect _solvepflow
""".split()  # noqa: SIM905
_UNMODELLED_COMMANDS = frozenset(["capacity", "estimate", "rephase"])
_OPTIONS = """
    type class element object terminal bus year frequency basefrequency defaultbasefrequency tolerance
    maxiterations miniterations maxcontroliter controlmode algorithm loadmodel loadmult genmult %growth
    normvminpu normvmaxpu %normal voltagebases allowduplicates allocationfactors cfactors
    numallociterations cktmodel earthmodel longlinecorrection reduceoption keepload zmag
""".split()  # noqa: SIM905
_FILES = frozenset(["csvfile", "sngfile", "dblfile", "pqcsvfile"])
_INTERVALS = "interval", "sinterval", "minterval"
_LIBRARIES = frozenset(["usermodel", "shaftmodel", "dynadll"])
_DROPPED = frozenset(["debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata"])
_SAVING = frozenset(["loadshape", "tshape", "priceshape", "monitor", "energymeter"])  # by their `action`
_MOST = {"npts": limits.MATRIX_ELEMENTS} | dict.fromkeys(
    ["phases", "nphases", "nconds", "windings", "numsteps", "numharm", "seasons"], 100
)
_HARMLESS_ERRORS = 266, 485  # an element is defined anew; the controls did not settle


class Command(NamedTuple):
    place: str
    folder: Path
    verb: str
    words: list[Word]


def new_engine() -> Any:
    try:
        from dss import DSS
    except ModuleNotFoundError as missing:
        raise ModuleNotFoundError(
            "reading an OpenDSS script needs dss-python: in gridlane's folder, pip install '.[feeders]'",
            name=missing.name,
        ) from None
    # A new context changes to the folder in which the engine was loaded, unless that is forbidden.
    allowed, DSS.AllowChangeDir = DSS.AllowChangeDir, False
    try:
        return DSS.NewContext()
    finally:
        DSS.AllowChangeDir = allowed


@cache
def _names(kind: str) -> tuple[str, ...]:
    """The engine's commands, its options, or a class's properties, in its order."""
    from dss import DSSException

    engine = new_engine()
    executive = engine.Executive
    if kind == "commands":
        return tuple(executive.Command(k + 1).lower() for k in range(executive.NumCommands))
    if kind == "options":
        return tuple(executive.Option(k + 1).lower() for k in range(executive.NumOptions))
    if kind not in map(str.lower, engine.Classes):
        raise InputError(f'there is no class of element called "{kind}"')
    engine.Text.Command = "new circuit.sample"
    with suppress(DSSException):  # a control misses its element
        engine.Text.Command = f"new {kind}.sample"
    return tuple(name.lower() for name in engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)


@cache
def _full_name(short: str, kind: str) -> str:
    """As the engine does, the first name that begins so."""
    names = _names(kind)
    for name in (short,) if short in names else names:
        if name.startswith(short):
            return name
    what = {"commands": "a command", "options": "an option"}.get(kind, f"a property of a {kind}")
    raise InputError(f'"{short}" is not {what}')


def _named(words: Sequence[Word], kind: str) -> Iterator[Word]:
    """With their full names. A value without one belongs to the next name in the engine's order."""
    names, name = _names(kind), ""
    for word in words:
        if word.name:
            name = _full_name(word.name, kind)
        elif name == names[-1]:
            raise InputError(f'the value "{word.value}" has no name')
        else:
            name = names[names.index(name) + 1 if name else 0]
        yield Word(name, word.text)


def _located(folder: Path, name: str, *suffixes: str) -> Path:
    """As Windows, where most scripts are written, would find it: with either slash, in any letter case."""
    for suffix in ("", *suffixes):
        path = folder
        for part in Path(name.replace("\\", "/") + suffix).parts:
            with suppress(OSError):
                if not (path / part).exists():
                    part = next(
                        (p.name for p in sorted(path.iterdir()) if p.name.lower() == part.lower()), part
                    )
            path /= part
        with suppress(OSError):
            if path.is_file() or path.is_dir():
                return path.resolve()
    raise InputError(f'there is no file "{name}" in {folder}')


def _quoted(path: Path) -> str:
    for opening, closing in ('""', "''"):
        if closing not in str(path):
            return f"{opening}{path}{closing}"
    raise InputError(f"the engine cannot open a path with both kinds of quotation mark: {path}")


class _Expansion:
    """The commands of a script, with its redirects followed and its variables filled in."""

    def __init__(self, path: Path) -> None:
        self.commands: list[Command] = []
        self._variables: dict[str, str] = {}
        self._lines: dict[Path, list[tuple[int, str]]] = {}
        self._found: dict[tuple[Path, str], Path] = {}
        self._line_count = self._redirects = 0
        self._follow(path, ())

    def _follow(self, path: Path, callers: tuple[Path, ...]) -> Path:
        """Returns the folder that is current at its end."""
        folder = path.parent
        for number, line in self._read(path, callers):
            place = f"{path}, line {number}"
            try:
                verb, words = self._split(line)
                if verb in ("redirect", "compile"):
                    key = folder, words[0].value if words else ""
                    target = self._found.get(key) or self._found.setdefault(key, _located(*key, ".dss"))
                    self._read(target, (*callers, path), counts=False)
                elif verb == "var":
                    self._variables |= {word.name: word.text for word in words if word.name}
                elif verb == "cd":
                    folder = _located(folder, words[0].value if words else "")
                elif verb == "set":
                    for word in _named(words, "options"):
                        with suppress(InputError):  # it is mostly meant for outputs, on another computer
                            folder = _located(folder, word.value) if word.name == "datapath" else folder
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            if verb in ("redirect", "compile"):
                end = self._follow(target, (*callers, path))
                folder = end if verb == "compile" else folder
            elif verb:
                self.commands.append(Command(place, folder, verb, words))
        return folder

    def _read(self, path: Path, callers: tuple[Path, ...], counts: bool = True) -> list[tuple[int, str]]:
        if path in callers:
            raise InputError(f"the script redirects in a circle, back to {path}")
        if len(callers) > limits.NESTING:
            raise InputError(f"the script's redirects are nested more than {limits.NESTING} deep")
        if path not in self._lines:
            self._lines[path] = list(lines_of(path))
        if counts:
            self._line_count += len(self._lines[path])
            self._redirects += 1
        if self._line_count > MOST_LINES or self._redirects > MOST_REDIRECTS:
            raise InputError(
                f"{path}: the script has over {MOST_LINES:,} lines or {MOST_REDIRECTS:,} redirects"
            )
        return self._lines[path]

    def _split(self, line: str) -> tuple[str, list[Word]]:
        words = words_of("~ " + line[1:] if line[0] == "~" else line)
        if "@" in line:
            words = [self._filled(word) for word in words]
        if not words:
            return "", []
        if words[0].name:  # Transformer.Reg1.Taps=[1 1.05]
            element, _, name = words[0].name.rpartition(".")
            words[0] = Word(name, words[0].text)
            return (
                ("edit", [Word("", element), *words])
                if element
                else ("var" if name[:1] == "@" else "more", words)
            )
        verb = _full_name(words[0].value.lower(), "commands")
        return "more" if verb in ("m", "~") else verb, words[1:]

    def _filled(self, word: Word) -> Word:
        if (whole := self._variables.get(word.text.lower())) is not None:
            return Word(word.name, whole)
        text = _VARIABLE.sub(
            lambda found: Word("", self._variables.get(found[0].lower(), found[0])).value, word.text
        )
        return Word(word.name, text if words_of(text) == [Word("", text)] else f'"{text}"')


class _Runner:
    def __init__(self) -> None:
        self.engine = new_engine()
        self._in_snapshot = True
        self._last_class = ""
        self._given: dict[str, str] = {}  # the properties so far, of the element that is being edited
        self._send("set", Word("defaultbasefrequency", "60"))

    def run(self, command: Command) -> None:
        verb, words = command.verb, command.words
        if verb in ("new", "edit", "batchedit"):
            self._edit(command)
        elif verb == "more":
            self._send("more", *self._properties(self._active_class(), words, command))
        elif verb in ("set", "solve", "solveall"):
            self._set(words)
            # A script's own study, such as a year, is no part of its feeder.
            if verb != "set" and self._in_snapshot:
                self._send("solve")
        elif verb in ("buscoords", "latlongcoords"):
            path = _located(command.folder, words[0].value if words else "")
            if not self.engine.NumCircuits:
                raise InputError(f"{verb} needs a circuit")
            self._send("makebuslist")
            place_buses(self.engine.ActiveCircuit, path, y_first=verb == "latlongcoords")
        elif verb in _PASSED:
            self._in_snapshot |= verb in ("clear", "clearall")
            self._send(verb, *words)
        elif verb in _UNMODELLED_COMMANDS:
            unmodelled(verb, f"the command {verb} ({command.place}) is not run")

    def _send(self, verb: str, *words: Word) -> None:
        from dss import DSSException

        line = " ".join([verb, *map(str, words)])
        # The engine must split it as it was vetted.
        if list(map(str, words_of(line))) != [verb, *map(str, words)] or "\n" in line or "\r" in line:
            raise InputError("its quotation marks do not pair up")
        try:
            self.engine.Text.Command = line
        except DSSException as error:
            if error.args[0] not in _HARMLESS_ERRORS:
                raise InputError(" ".join(str(error.args[1]).split())) from None
            self.engine.Text.Command = "// go on"  # any command takes back the engine's wish to abort

    def _active_class(self) -> str:
        if not self.engine.NumCircuits:
            return self._last_class
        return str(self.engine.ActiveClass.ActiveClassName).lower()

    def _edit(self, command: Command) -> None:
        if not command.words:
            raise InputError(f"{command.verb} needs an element, such as Line.L1")
        target, *words = command.words
        kind, dot, name = target.value.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active_class(), kind)
        self._last_class = "vsource" if kind == "circuit" else kind
        self._given = {}
        properties = list(self._properties(self._last_class, words, command))
        self._send(command.verb, Word("", f'"{kind}.{name}"'), *properties)

    def _properties(self, kind: str, words: Sequence[Word], command: Command) -> Iterator[Word]:
        for word in _named(words, kind):
            name, value = word.name, word.value
            self._given[name] = value
            if name in _DROPPED or (name == "action" and kind in _SAVING and value[:1].lower() != "n"):
                continue
            if name in _LIBRARIES:
                if value.lower() not in ("", "none"):
                    unmodelled(name, f'the library "{value}" ({command.place}) is not loaded')
            elif name in _FILES:
                has_x = "interval" not in _names(kind) or 0 in map(self._number, _INTERVALS)
                columns = range(1 + has_x + (name == "pqcsvfile") if "csv" in name else 0)
                yield Word(name, self._data_file(command.folder, value, columns))
            elif "=" in value and (inner := words_of(value)) and inner[0].name:  # mult=(file=day.csv, col=2)
                path = self._data_file(command.folder, inner[0].value, *array_layout(inner))
                inner[0] = Word(inner[0].name, path)
                text = " ".join(map(str, inner))
                pair = next((pair for pair in ("()", "[]", "{}") if pair[1] not in text), "()")
                yield Word(name, pair[0] + text + pair[1])
            elif name in _MOST and not self._is_at_most(value, _MOST[name]):
                raise InputError(f"{name}={value} is not a number from 0 to {_MOST[name]:,}")
            else:
                yield word

    def _number(self, name: str) -> float | None:
        """A property that the element has just been given."""
        with suppress(KeyError, ValueError):
            return float(self._given[name])
        return None

    def _data_file(self, folder: Path, name: str, columns: range, header: bool = False) -> str:
        """Its quoted path, for the engine to read. A binary file has no columns."""
        path = _located(folder, name)
        data = read_bytes(path)
        if columns:
            check_numbers(path, data, columns, header, self._number("npts"))
        return _quoted(path)

    def _is_at_most(self, text: str, most: int) -> bool:
        from dss import DSSException

        with suppress(ValueError):
            return 0 <= float(text) <= most
        with suppress(DSSException):
            self.engine.Parser.CmdString = f"({text.replace('@', '?')})"  # in reverse Polish notation
            return not self.engine.Parser.NextParam and bool(0 <= self.engine.Parser.DblValue <= most)
        return False

    def _set(self, words: Sequence[Word]) -> None:
        for word in _named(words, "options"):
            if word.name == "mode":
                self._in_snapshot = word.value[:1].lower() == "s"
            elif word.name in _OPTIONS:
                self._send("set", word)


def run_script(path: Path) -> Any:
    """An engine that holds the script's circuit."""
    runner = _Runner()
    for command in _Expansion(path).commands:
        try:
            runner.run(command)
        except InputError as error:
            raise InputError(f"{command.place}: {error}") from None
    if not runner.engine.NumCircuits:
        raise InputError(f"{path} defines no circuit: give the master script, which has a New Circuit line")
    return runner.engine
