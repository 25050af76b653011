"""Read a program in the sparse SDPA format.

After any comments, a file has the number of variables, the number of blocks, the blocks' sizes
(negative for a diagonal one) and the costs. Then each line is one entry of a symmetric matrix.
"""

import logging
import os
import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
from scipy import sparse

from polyopf.backends.formats.text import PUNCTUATION, entry_table, number, read_text, shown
from polyopf.conic import Cones, ConicProgram
from polyopf.errors import InputError
from polyopf.model.ragged import offsets

MAX_COUNT = 10_000_000
"""The most variables, and the most blocks, that a file may declare."""

MAX_ROWS = 50_000_000
"""The most entries in the blocks' triangles: one block of side about 10,000."""

_COMMENT_MARKS = '"*#%'

log = logging.getLogger("polyopf")


def read_sdpa(path: str | os.PathLike[str]) -> ConicProgram:
    """The program of a `.dat-s` file, gzipped or not: minimize `c'y`, `sum(y_i F_i) - F_0 >= 0`.

    The diagonal blocks become the nonnegative rows, and the others the semidefinite cones, each in
    the file's order. A malformed file raises an `InputError` that names the line and the cause.
    """
    text = read_text(path)
    if re.search(r"^\*INTEGER", text, re.MULTILINE):
        log.warning("%s: the *INTEGER section is a comment here, so no variable is whole", path)
    lines = _Lines(path, text)
    variables = lines.count("variables")
    sizes = np.array(lines.numbers(lines.count("blocks"), "block sizes"))
    if (sizes % 1).any() or not sizes.all():
        raise lines.error("a block's size must be a whole number other than 0")
    rows = sum(-size if size < 0 else size * (size + 1) / 2 for size in sizes.tolist())
    if rows > MAX_ROWS:
        raise lines.error(f"the blocks have {rows:.3g} entries, past the limit of {MAX_ROWS:,}")
    costs = np.array(lines.numbers(variables, "costs"))
    table, places = lines.entries()
    return _program(path, costs, sizes.astype(int), table, places)


class _Lines:
    """The lines of a file that are neither blank nor comments, read one section at a time."""

    def __init__(self, path: str | os.PathLike[str], text: str) -> None:
        self._path = path
        self._place = 0
        self._rest: Iterator[tuple[int, str]] = (
            (place, line)
            for place, line in enumerate(map(str.strip, text.split("\n")), 1)
            if line and line[0] not in _COMMENT_MARKS
        )

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, line {self._place}: {cause}")

    def _next_numbers(self, what: str) -> tuple[list[float], list[str]]:
        """The numbers with which the next line begins, and the words after them."""
        for self._place, line in self._rest:  # noqa: B020
            words = re.sub(r'([="*#%])', r" \1", line).translate(PUNCTUATION).split()
            values = list(takewhile(lambda value: value is not None, map(number, words)))
            if values:
                return values, words[len(values) :]  # type: ignore[return-value]
            if words:
                raise self.error(f"expected the {what}, but found {shown(line)}")
        where = f", line {self._place}" if self._place else ""
        raise InputError(f"{self._path}{where}: the file ends before the {what}")

    def count(self, what: str) -> int:
        """The number of variables or of blocks. Whatever follows it on its line is ignored."""
        value = self._next_numbers(f"number of {what}")[0][0]
        if value % 1 or value < 1:
            raise self.error(f"the number of {what} must be whole and positive, not {value:g}")
        if value > MAX_COUNT:
            raise self.error(f"{value:.3g} {what} are past the limit of {MAX_COUNT:,}")
        return int(value)

    def numbers(self, count: int, what: str) -> list[float]:
        """So many numbers, which may fill several lines and be followed by words."""
        values, words = self._next_numbers(what)
        width = len(values)
        first_place = self._place
        while len(values) < count and not words:
            more, words = self._next_numbers(f"last {count - len(values)} of the {count} {what}")
            # A list is wrapped at one width. Any other line belongs to the next section.
            if len(more) > width or (len(more) < width and len(values) + len(more) < count):
                self._place = first_place
                break
            if len(more) == 5 != width and _is_like_an_entry(more):
                self._place = first_place
                break
            values += more
        if len(values) != count:
            then = f", and then {shown(words[0])}" if words and len(values) < count else ""
            raise self.error(f"expected {count} {what}, but found {len(values)}{then}")
        return values

    def entries(self) -> tuple[np.ndarray, list[int]]:
        """All remaining lines as a table of five columns, and the number of each line."""
        rest = [pair for pair in self._rest if pair[1].strip(",;(){}[] \t")]
        if not rest:
            raise self.error("the file ends before the entries of its matrices")
        places = [place for place, _ in rest]
        return entry_table(self._path, [line for _, line in rest], places), places


def _is_like_an_entry(values: list[float]) -> bool:
    return values[0] in (0, 1) and all(value >= 1 and not value % 1 for value in values[1:4])


def _program(
    path: str | os.PathLike[str],
    costs: np.ndarray,
    sizes: np.ndarray,
    table: np.ndarray,
    places: list[int],
) -> ConicProgram:
    """Check the entries against the declared sizes, and put each in its row of the cones."""

    def refuse(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            entry = int(np.argmax(wrong))
            cause = cause.format(*(f"{value:.0f}" for value in table[entry, :4]))
            raise InputError(f"{path}, line {places[entry]}: {cause}")

    matrix, block, i, j = table[:, :4].clip(-1, 2 * MAX_ROWS).astype(np.int64).T
    value = table[:, 4]
    refuse((matrix < 0) | (matrix > len(costs)), f"matrix {{0}} is not among 0 to {len(costs)}")
    refuse((block < 1) | (block > len(sizes)), f"block {{1}} is not among 1 to {len(sizes)}")
    size = sizes[block - 1]
    low = np.minimum(i, j) - 1
    high = np.maximum(i, j) - 1
    refuse((low < 0) | (high >= abs(size)), "row {2}, column {3} is outside block {1}")
    is_stray = (size < 0) & (i != j)
    refuse(is_stray & (value != 0), "row {2}, column {3} is off the diagonal block {1}")

    diagonal = np.maximum(-sizes, 0)
    sides = np.maximum(sizes, 0)
    cones = Cones(nonnegative=int(diagonal.sum()), semidefinite=tuple(sides[sides > 0].tolist()))
    in_triangle = offsets(sides * (sides + 1) // 2)[block - 1] + high * (high + 1) // 2 + low
    row = np.where(size < 0, offsets(diagonal)[block - 1] + low, cones.nonnegative + in_triangle)

    # An entry may come once in each triangle, with one value. Any other repeat is ambiguous.
    kept = np.flatnonzero(~is_stray)
    kept = kept[np.lexsort((i[kept], row[kept], matrix[kept]))]
    first = kept[:-1]
    second = kept[1:]
    repeated = (matrix[first] == matrix[second]) & (row[first] == row[second])
    clash = repeated & ((i[first] == i[second]) | (value[first] != value[second]))
    if clash.any():
        earlier, later = sorted((first[clash][0], second[clash][0]))
        cause = "was already given" if i[earlier] == i[later] else "differs from its mirror image"
        entry = "row {2}, column {3} of matrix {0}, block {1}"
        refuse(np.arange(len(table)) == later, f"{entry} {cause} on line {places[earlier]}")
    kept = np.delete(kept, 1 + np.flatnonzero(repeated))

    with np.errstate(over="ignore"):
        scaled = value * np.where(i == j, 1, np.sqrt(2))
    refuse(np.isinf(scaled), "the value is too large")
    shape = cones.rows, len(costs) + 1
    columns = sparse.csc_array((scaled[kept], (row[kept], matrix[kept])), shape)
    columns.eliminate_zeros()
    return ConicProgram(costs, columns[:, 1:], -columns[:, [0]].toarray().ravel(), cones)
