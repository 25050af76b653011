"""Problems in AMPL's `.nl` format, which Pyomo and JuMP also write.

After the header come segments, each opened by a letter. A constraint or an objective is the sum
of an expression (`C`, `O`) and a linear part (`J`, `G`). Names are in two files beside it.
"""

import logging
from collections import defaultdict
from functools import partial
from math import inf
from pathlib import Path

from polyopf.errors import InputError, excerpt
from polyopf.model.exact import Rational, Terms
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Condition, Limits, at_least, between
from polyopf.readers.declared import Declared, limits_of
from polyopf.readers.file_text import decoded, file_bytes
from polyopf.readers.lifting import Lifting
from polyopf.readers.nl_expressions import read_expression
from polyopf.readers.nl_stream import Header, Stream, opened

_REFUSED = {"F": "external functions", "L": "logical constraints"}
_REAL_SUFFIX = 4  # the bit of a suffix's kind that says so; the two below it are 0 for variables

log = logging.getLogger("polyopf")


def read_nl(path: Path) -> Declared:
    """The problem of an `.nl` file, with its first objective and its variables in their order."""
    header, stream = opened(file_bytes(path))
    names = [f"v{j}" for j in range(header.variables)]
    labels = [f"constraint {i + 1}" for i in range(header.constraints)]
    labels += ["the objective"] * header.objectives
    reader = _Reader(header, stream, _named(path, ".col", names), _named(path, ".row", labels))
    try:
        return reader.read()
    except InputError as error:
        raise type(error)(f"{stream.place}{reader.within}: {error}") from None


def _named(path: Path, suffix: str, defaults: list[str]) -> list[str]:
    """The names in a file beside the problem's, one a line; the defaults if none fits."""
    path = path.with_suffix(suffix)
    if not (defaults and path.is_file()):
        return defaults
    try:
        names = decoded(file_bytes(path)).strip().split("\n")[: len(defaults)]
        if len(set(names)) < len(defaults):
            raise InputError(f"it does not have {len(defaults)} different names")
    except InputError as error:
        log.warning("warning: %s is not used: %s", path, error)
        return defaults
    return names


class _Reader:
    """Reads segments in any order. Objectives are rows that follow those of the constraints."""

    def __init__(self, header: Header, stream: Stream, names: list[str], labels: list[str]) -> None:
        self._header = header
        self._stream = stream
        self._labels = labels
        self._lifting = Lifting(self._declare)
        self._model = Declared(names, lifts=self._lifting.lifts)
        self._taken = set(names)
        self._seen: set[str] = set()
        self._parts: dict[int, list[Terms]] = defaultdict(list)
        self._defined: dict[int, Terms] = {}
        self._sides: list[Limits] = []
        self._complements: dict[int, int] = {}
        """For some constraints, the variable that they are complementary to."""
        self._suffixes: dict[str, dict[int, Rational]] = defaultdict(dict)
        self._listed: dict[int, set[int]] = defaultdict(set)
        """The variables in each row's linear part, also with the coefficient 0."""
        self._met: dict[int, set[int]] = defaultdict(set)
        """The variables in each row's expression."""
        self._starts_with_bounds = False
        self.within = ""
        """Words on the row that is being read, for an error."""

    def read(self) -> Declared:
        """The problem of the whole stream."""
        while key := self._stream.key():
            self._segment(key)
            self.within = ""
        self._check_complete()
        header = self._header
        model = self._model
        if header.objectives > 1:
            log.warning("warning: of %d objectives, the first is used", header.objectives)
        model.objective = exact.add(self._parts[header.constraints])
        held = {j for row in range(header.nonlinear_constraints) for j in self._listed[row]}
        model.integers = header.integers(held, self._listed[header.constraints])
        for j in header.binaries:
            model.make_binary(j)
        for i, side in enumerate(self._sides):
            body = exact.add(self._parts[i])
            if i in self._complements:
                model.constraints.append(self._complementarity(i, body))
            else:
                model.constraints.append(between(self._labels[i], body, side))
        groups: dict[Rational, dict[int, Rational]] = defaultdict(dict)
        for j, number in self._suffixes["sosno"].items():
            groups[number][j] = self._suffixes["ref"].get(j, 0)
        for number in filter(None, groups):
            model.add_ordered_set(f"ordered set {number}", groups[number], 1 if number > 0 else 2)
        return model

    def _segment(self, key: str) -> None:
        """Read the rest of the segment that starts with this letter."""
        stream = self._stream
        header = self._header
        match key:
            case "C":
                self._expression(self._row(key, *stream.fields("i")))
            case "O":
                index, sense = stream.fields("ii")
                row = self._row(key, index)
                if sense not in (0, 1):
                    raise InputError(f"the sense must be 0 or 1, not {sense}")
                if index == 0:
                    self._model.maximize = sense == 1
                self._expression(row, used=index == 0)
            case "J" | "G":
                index, count = stream.fields("ii")
                row = self._row(key, index)
                self._parts[row].append(self._linear(count, self._listed[row]))
            case "V":
                index, count, _ = stream.fields("iii")
                _check_index(index, header.variables + header.defined, header.variables)
                self._once(f"V{index}")
                self.within = f", in the defined variable V{index}"
                parts = self._linear(count, set()), self._tree(self._lifting, set())
                self._defined[index] = exact.add(parts)
            case "r":
                self._once(key, *stream.fields(""))
                self._sides = [self._limits(i) for i in range(header.constraints)]
            case "b":
                self._starts_with_bounds = not self._parts
                self._once(key, *stream.fields(""))
                self._model.bounds = {j: self._limits(None) for j in range(header.variables)}
            case "x" | "d" | "k":  # starting values, and the sizes of the Jacobian's columns
                for _ in range(*stream.fields("i")):
                    stream.fields("i" if key == "k" else "il")
            case "S":
                self._suffix(*stream.fields("iit"))
            case "F" | "L":
                raise InputError(f"{_REFUSED[key]} are not read")
            case _:
                raise InputError(f"no segment starts with '{excerpt(key)}'")

    def _once(self, segment: str) -> None:
        if segment in self._seen:
            raise InputError(f"the segment {segment} comes twice")
        self._seen.add(segment)

    def _row(self, key: str, index: int) -> int:
        """The row of a segment that is about a constraint or an objective."""
        header = self._header
        _check_index(index, header.constraints if key in "CJ" else header.objectives)
        self._once(f"{key}{index}")
        row = index if key in "CJ" else header.constraints + index
        self.within = f", in {excerpt(self._labels[row])}"
        return row

    def _expression(self, row: int, used: bool = True) -> None:
        """Read a row's expression. One that is not `used` must not restrict the domain."""
        lifting = self._lifting if used else Lifting(lambda _: exact.variable(0))
        self._parts[row].append(self._tree(lifting, self._met[row]))

    def _tree(self, lifting: Lifting, met: set[int]) -> Terms:
        """The next expression. Its variables are added to `met`."""
        variable = partial(self._variable, met)
        return read_expression(self._stream, variable, lifting, self._model.names)

    def _linear(self, count: int, met: set[int]) -> Terms:
        """The sum of the next linear terms. Their variables are added to `met`."""
        parts = []
        for _ in range(count):
            j, value = self._stream.fields("id")
            variable = self._variable(met, j)
            parts.append(exact.scale(variable, value) if value else {})
        return exact.add(parts)

    def _variable(self, met: set[int], index: int) -> Terms:
        if index in self._defined:
            return self._defined[index]
        _check_index(index, self._header.variables)
        met.add(index)
        return exact.variable(index)

    def _declare(self, name: str) -> Terms:
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        self._model.names.append(name)
        return exact.variable(len(self._model.names) - 1)

    def _limits(self, row: int | None) -> Limits:
        """The limits of a constraint in the segment `r`; or if None, of a variable in `b`."""
        stream = self._stream
        match kind := stream.key():
            case "0":
                return limits_of(*stream.fields("ll"))
            case "1":
                return limits_of(-inf, *stream.fields("l"))
            case "2":
                return limits_of(stream.fields("l")[0], inf)
            case "3":
                stream.fields("")
                return None, None
            case "4":
                return limits_of(*stream.fields("l") * 2)
            case "5" if row is not None:
                number = stream.fields("ii")[1]
                _check_index(number, self._header.variables + 1, 1)
                self._complements[row] = number - 1
                return None, None
        found = f"found '{excerpt(kind)}'" if kind else "but the file is cut off"
        raise InputError(f"expected a kind of limit from 0 to 4, {found}")

    def _complementarity(self, row: int, body: Terms) -> list[Condition]:
        """The body may be positive only at its variable's lower bound; negative at its upper."""
        j = self._complements[row]
        rows = []
        for end, sign in zip(self._model.bounds[j], (1, -1), strict=True):
            away = exact.scale(exact.subtract(exact.variable(j), exact.constant(end or 0)), sign)
            signed = exact.scale(body, sign)
            product = signed if end is None else exact.product([away, signed])
            rows.append(Condition(self._labels[row], *at_least({}, product)))
        return rows

    def _suffix(self, kind: int, count: int, name: str) -> None:
        """Keep the values of variables. Only those of ordered sets change the problem."""
        for _ in range(count):
            index, value = self._stream.fields("il" if kind & _REAL_SUFFIX else "ii")
            if kind % _REAL_SUFFIX == 0:
                _check_index(index, self._header.variables)
                self._suffixes[name][index] = value

    def _check_complete(self) -> None:
        """Refuse a file that lacks what its header promises."""
        header = self._header
        wanted = [f"C{i}" for i in range(header.constraints)]
        wanted += [f"O{i}" for i in range(header.objectives)]
        wanted += ["r"] * (header.constraints > 0) + ["b"] * (header.variables > 0)
        for segment in wanted:
            if segment not in self._seen:
                raise InputError(f"the file is cut off: it has no segment {segment}")
        count = sum(map(len, self._listed.values()))
        if self._starts_with_bounds:  # as SCIP's files do, which count more than they list
            count += sum(len(met - self._listed[row]) for row, met in self._met.items())
        if count < header.linear_terms:
            raise InputError(
                f"the file is cut off: it has {count} of the"
                f" {header.linear_terms} linear terms that its header counts"
            )


def _check_index(index: int, end: int, start: int = 0) -> None:
    if not start <= index < end:
        raise InputError(f"the index {index} is not between {start} and {end - 1}")
