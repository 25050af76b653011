"""Study files: a model's additions as TOML."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any
from unicodedata import normalize

from polyopf.errors import InputError, excerpt
from polyopf.opf.files.text import decode
from polyopf.opf.network.validation import errors_at
from polyopf.opf.study import entries
from polyopf.opf.study.entries import KEYS, check_keys, refuse_misplaced
from polyopf.opf.study.parsing import FUNCTIONS, Evaluator, names_in, parse
from polyopf.opf.study.tables import Table

SCHEMA = "polyopf.study/1"

_MAX_BYTES = 2**24
# What evaluating a file may take: in any case, for each of its bytes, and for each row of the case.
_BASE_STEPS = 200_000
_STEPS_PER_BYTE = 2
_STEPS_PER_ROW = 200
_TABLES = "bus", "gen", "branch", "net"
_RESERVED = *_TABLES, "cost", "loss", "period", "storage", "pd", "qd", *FUNCTIONS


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
            check_keys(content, KEYS)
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
    text = decode(data).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists are nested too deeply") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = f" in {excerpt(text.split(chr(10))[int(found[1]) - 1])!r}" if found else ""
        hint = '; put an expression in "straight quotes"' * str(error).startswith("Invalid value")
        raise InputError(f"it is not TOML: {error}{line}{hint}") from None


class _Reader:
    """Adds a file's content to a model, one key at a time."""

    def __init__(self, content: dict[str, Any], model: Any) -> None:
        self._content = content
        self._model = model
        network = model.network
        rows = len(network.bus) + len(network.gen) + len(network.branch)
        rows *= len(model.period)
        size = len(repr(content))
        self._evaluate = Evaluator(_BASE_STEPS + _STEPS_PER_BYTE * size + _STEPS_PER_ROW * rows)
        self._names: dict[str, Any] = dict.fromkeys((*_TABLES, "cost", "loss"))
        self._parsed: dict[str, Any] = {}

    def read(self) -> None:
        stores = dict(enumerate(entries.add_equipment(self._content, self._model), 1))
        missing = "there is no storage {}: they count from 1, in the file's order".format
        self._names["storage"] = Table("storage", stores, lambda _, each: each, missing)
        self._names["period"] = self._model.period
        for name, entry in entries.table(self._content, "variables").items():
            with errors_at(f"variables.{excerpt(name)}"):
                self._variable(name, entry)
        for place, entry in entries.entries(self._content, "inject"):
            with errors_at(place):
                self._inject(entries.fields(entry, ("bus", "p", "q"), 1))
        if isinstance(self._content.get("require"), list | str):
            for place, text in entries.entries(self._content, "require"):
                with errors_at(place):
                    self._require(None, text)
        else:
            for name, text in entries.table(self._content, "require").items():
                with errors_at(f"require.{excerpt(name)}"):
                    refuse_misplaced(name)
                    self._require(name, text)
        for key in ("minimize", "maximize"):
            if key in self._content:
                with errors_at(key):
                    if len(self._periods_of(self._content[key])) > 1:
                        raise InputError(
                            "say which periods it is about, as in sum(t.gen[1].p for t in period)"
                        )
                    getattr(self._model, key)(self._value(self._content[key]))

    def _uses(self, text: Any) -> set[str]:
        """The names in an expression, or in a list of them."""
        if isinstance(text, list):
            return {name for each in text for name in self._uses(each)}
        if not isinstance(text, str):
            return set()
        if text not in self._parsed:
            tree = parse(text)
            self._parsed[text] = tree, names_in(tree)
        return self._parsed[text][1]

    def _periods_of(self, text: Any) -> Sequence[Any]:
        """The periods in which an expression holds: all if it uses a table, and else the first."""
        return self._model.period[: None if self._uses(text) & {*_TABLES, "pd", "qd"} else 1]

    def _value(self, text: Any, period: Any = None, **more: Any) -> Any:
        """A number, or the value of an expression whose tables are those of a period."""
        if type(text) in (int, float):
            return text
        if not isinstance(text, str):
            raise InputError(f"give a number or an expression in quotes, not {excerpt(str(text))}")
        for name in self._uses(text) & {*_TABLES, "cost", "loss"}:  # only these need to exist
            self._names[name] = getattr(period if period and name in _TABLES else self._model, name)
        return self._evaluate(self._parsed[text][0], self._names | more if more else self._names)

    def _variable(self, name: str, entry: Any) -> None:
        refuse_misplaced(name)
        spelling = normalize("NFKC", name)  # as Python reads a name
        if not name.isidentifier() or iskeyword(spelling):
            raise InputError("a variable's name is one word of letters, digits and _")
        if spelling in _RESERVED or spelling in self._names:
            raise InputError("that name is taken: choose another")
        fields = entries.fields(entry, ("lower", "upper", "integer"), 0)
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
            for period in self._model.period:
                bus = period.bus[number]
                powers = []
                for key in ("p", "q"):
                    with errors_at(key):
                        powers.append(self._value(fields.get(key, 0), period, pd=bus.pd, qd=bus.qd))
                self._model.inject(bus, *powers)

    def _require(self, name: str | None, text: Any) -> None:
        periods = self._periods_of(text)
        for number, period in enumerate(periods):
            if isinstance(text, list):
                value = [self._value(each, period) for each in text]
            else:
                value = self._value(text, period)
            if isinstance(value, list) and not (value := list(_flat(value))):
                raise InputError("it gives no row")
            is_repeated = name is not None and len(periods) > 1
            self._model.require(value, f"{name} in period {number}" if is_repeated else name)


def _flat(values: list) -> Iterator[Any]:
    for value in values:
        yield from _flat(value) if isinstance(value, list) else [value]
