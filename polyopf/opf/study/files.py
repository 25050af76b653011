"""Study files: a model's additions as TOML."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any
from unicodedata import normalize

from polyopf.errors import InputError, excerpt
from polyopf.opf.files.text import decode
from polyopf.opf.network.validation import errors_at
from polyopf.opf.study.parsing import FUNCTIONS, Evaluator, choices, names_in, parse

SCHEMA = "polyopf.study/1"

_MAX_BYTES = 2**24
# What evaluating a file may take: in any case, for each of its bytes, and for each row of the case.
_BASE_STEPS = 200_000
_STEPS_PER_BYTE = 2
_STEPS_PER_ROW = 200
_KEYS = "schema", "minimize", "maximize", "variables", "require", "inject"
_TABLES = "bus", "gen", "branch", "net"
_RESERVED = *_TABLES, "cost", "loss", "pd", "qd", *FUNCTIONS


@dataclass(frozen=True)
class StudyFile:
    """The `content` of a study file, and the `source` that messages name."""

    source: str
    content: dict[str, Any]

    @staticmethod
    def read(path: str | os.PathLike[str] | StudyFile) -> StudyFile:
        """Read a file, and check what does not depend on a case."""
        if isinstance(path, StudyFile):
            return path
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a study is the path of a TOML file, not {excerpt(repr(path))}")
        source = os.fspath(path)
        with errors_at(source):
            content = _content(source)
            if (schema := content.pop("schema", SCHEMA)) != SCHEMA:
                raise InputError(
                    f"the schema is {excerpt(str(schema))}, and this release reads {SCHEMA}"
                )
            _check_keys(content, _KEYS)
            if not content:
                raise InputError("the study is empty")
            if "minimize" in content and "maximize" in content:
                raise InputError("a study has minimize or maximize, not both")
        return StudyFile(source, content)

    def apply(self, model: Any) -> None:
        """Add all that the file states to an `opf.Model`."""
        with errors_at(self.source):
            _Reader(self.content, model).read()


def _content(source: str) -> dict[str, Any]:
    try:
        with open(os.path.expanduser(source), "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"a study file has at most {_MAX_BYTES >> 20} MB")
    text = decode(data)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists are nested too deeply") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = f" in {excerpt(text.split(chr(10))[int(found[1]) - 1])!r}" if found else ""
        hint = '; put an expression in "straight quotes"' * str(error).startswith("Invalid value")
        raise InputError(f"it is not TOML: {error}{line}{hint}") from None


def _check_keys(table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            _refuse_misplaced(key)
            raise InputError(f"unknown key {excerpt(key)!r}: {choices(key, known)}")


def _refuse_misplaced(key: str) -> None:
    if key in _KEYS:
        raise InputError(f"{key} belongs at the top of the file, before any [heading]")


def _fields(entry: Any, names: tuple[str, ...], required: int) -> dict[str, Any]:
    """An entry by its field names. It is a table, or a list of the values in this order."""
    if isinstance(entry, list) and len(entry) <= len(names):
        entry = dict(zip(names, entry, strict=False))
    if not isinstance(entry, dict):
        raise InputError(f"give a table or a list of {', '.join(names)}")
    _check_keys(entry, names)
    for name in names[:required]:
        if name not in entry:
            raise InputError(f"{name} is missing")
    return entry


class _Reader:
    """Adds a file's content to a model, one key at a time."""

    def __init__(self, content: dict[str, Any], model: Any) -> None:
        self._content = content
        self._model = model
        network = model.network
        rows = len(network.bus) + len(network.gen) + len(network.branch)
        size = len(repr(content))
        self._evaluate = Evaluator(_BASE_STEPS + _STEPS_PER_BYTE * size + _STEPS_PER_ROW * rows)
        self._names: dict[str, Any] = dict.fromkeys((*_TABLES, "cost", "loss"))
        self._parsed: dict[str, Any] = {}

    def read(self) -> None:
        for name, entry in self._table("variables").items():
            with errors_at(f"variables.{excerpt(name)}"):
                self._variable(name, entry)
        for place, entry in self._entries("inject"):
            with errors_at(place):
                self._inject(_fields(entry, ("bus", "p", "q"), 1))
        if isinstance(self._content.get("require"), list | str):
            for place, text in self._entries("require"):
                with errors_at(place):
                    self._require(None, text)
        else:
            for name, text in self._table("require").items():
                with errors_at(f"require.{excerpt(name)}"):
                    _refuse_misplaced(name)
                    self._require(name, text)
        for key in ("minimize", "maximize"):
            if key in self._content:
                with errors_at(key):
                    getattr(self._model, key)(self._value(self._content[key]))

    def _table(self, key: str) -> dict[str, Any]:
        if not isinstance(table := self._content.get(key, {}), dict):
            raise InputError(f"{key}: write [{key}], and under it a line for each: name = ...")
        return table

    def _entries(self, key: str) -> Iterator[tuple[str, Any]]:
        """Each entry of a list with its place, such as "inject 2". One may stand for a list."""
        entries = self._content.get(key, [])
        for number, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
            yield f"{key} {number}", entry

    def _value(self, text: Any, **more: Any) -> Any:
        """A number, or the value of an expression. The model makes only the tables that it uses."""
        if type(text) in (int, float):
            return text
        if not isinstance(text, str):
            raise InputError(f"give a number or an expression in quotes, not {excerpt(str(text))}")
        if text not in self._parsed:
            self._parsed[text] = parse(text)
            for name in names_in(self._parsed[text]) & {*_TABLES, "cost", "loss"}:
                self._names[name] = getattr(self._model, name)
        return self._evaluate(self._parsed[text], self._names | more if more else self._names)

    def _variable(self, name: str, entry: Any) -> None:
        _refuse_misplaced(name)
        spelling = normalize("NFKC", name)  # as Python reads a name
        if not name.isidentifier() or iskeyword(spelling):
            raise InputError("a variable's name is one word of letters, digits and _")
        if spelling in _RESERVED or spelling in self._names:
            raise InputError("that name is taken: choose another")
        fields = _fields(entry, ("lower", "upper", "integer"), 0)
        if not isinstance(integer := fields.get("integer", False), bool):
            raise InputError("integer is true or false; write [0, 1.5] for bounds with decimals")
        ends = [self._value(fields[end]) if end in fields else None for end in ("lower", "upper")]
        self._names[spelling] = self._model.variable(name, *ends, integer=integer)

    def _inject(self, fields: dict[str, Any]) -> None:
        if fields.keys() == {"bus"}:
            raise InputError("give p, q or both")
        buses = list(self._model.bus) if fields["bus"] == "all" else fields["bus"]
        for number in buses if isinstance(buses, list) else [buses]:
            if type(number) is not int:
                raise InputError('bus is a number, a list of numbers, or "all"')
            bus = self._model.bus[number]
            powers = []
            for key in ("p", "q"):
                with errors_at(key):
                    powers.append(self._value(fields.get(key, 0), pd=bus.pd, qd=bus.qd))
            self._model.inject(bus, *powers)

    def _require(self, name: str | None, text: Any) -> None:
        value = [self._value(x) for x in text] if isinstance(text, list) else self._value(text)
        if isinstance(value, list) and not (value := list(_flat(value))):
            raise InputError("it gives no row")
        self._model.require(value, name)


def _flat(values: list) -> Iterator[Any]:
    for value in values:
        yield from _flat(value) if isinstance(value, list) else [value]
