"""Read the solution that CSDP or SDPA wrote for a file of `sdpa_text`.

Each holds the point, the slack matrix and the matrix of multipliers. CSDP writes the point on the
first line, and then lines of `matrix block row column value`, where matrix 1 is the slack and 2
the multipliers. SDPA prints them in full, as `xVec`, `xMat` and `yMat`.
"""

import logging
import os
import re
from typing import NamedTuple

import numpy as np

from polyopf.backends.formats.sdpa import SdpaForm
from polyopf.backends.formats.text import PUNCTUATION, entry_table, number, read_text, shown
from polyopf.backends.judging import dimacs_errors, infeasibility_error, unboundedness_error
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus
from polyopf.errors import InputError
from polyopf.model.ragged import offsets

# A solution may miss an equation by this share of the largest constant in its kind, beyond what
# the file's rounding explains. CSDP calls 1e-5 a partial success; other loads or costs give more.
_MAX_RESIDUAL = 2e-5
_SOLVED = 1e-6  # the largest DIMACS error of a solution that gets the status `solved`
_FEW_DIGITS = 8  # with fewer, rounding takes more from a bound than the default gap allows

log = logging.getLogger("polyopf")


class _Answer(NamedTuple):
    """A file's point, and its two matrices at the `places` of the program's SDPA form."""

    point: np.ndarray
    slack: np.ndarray
    multipliers: np.ndarray
    digits: int  # significant ones, of its numbers


def read_solution(
    path: str | os.PathLike[str], program: ConicProgram, check: bool = True
) -> ConicSolution:
    """The solution of `program` in a file that CSDP or SDPA wrote for `sdpa_text(program)`.

    A file for other sizes raises an `InputError`. With `check`, so does one that does not meet this
    program's equations. The status comes from our own measure of the errors.
    """
    form = SdpaForm.of(program)
    text = read_text(path)
    is_sdpas = re.search(r"^(xVec|phase\.value|SDPA start)", text, re.MULTILINE)
    answer = (_sdpa_answer if is_sdpas else _csdp_answer)(path, text, form)
    y = answer.point[: len(program.c)]
    z = form.lift.T @ (answer.multipliers * np.where(form.places[:, 1] == form.places[:, 2], 1, 2))
    given_z = np.delete(z, form.added_rows)
    rounding = 10.0 ** (1 - answer.digits)
    with np.errstate(all="ignore"):
        is_solved = np.abs(dimacs_errors(program, y, given_z)).max() <= _SOLVED
        status = ConicStatus.SOLVED if is_solved else ConicStatus.INACCURATE
        if fault := _misfit(form, answer, z, rounding):
            if infeasibility_error(program, given_z) <= _MAX_RESIDUAL + rounding:
                status = ConicStatus.INFEASIBLE
            elif unboundedness_error(program, y) <= _MAX_RESIDUAL + rounding:
                status = ConicStatus.UNBOUNDED
            elif check:
                raise _foreign(path, f"{fault}, or else the solver did not converge")
    if answer.digits < _FEW_DIGITS:
        log.warning(
            "%s: its numbers have only %d digits, which weakens the bound; for SDPA, set the three"
            " print formats in param.sdpa to %%+.16e",
            *(path, answer.digits),
        )
    return ConicSolution(status, y, given_z, 0.0)


def _misfit(form: SdpaForm, answer: _Answer, z: np.ndarray, rounding: float) -> str:
    """Which of the program's equations the answer misses, in words; empty if it meets both."""
    program = form.program
    sizes = abs(program.A)
    primal = abs(form.lift @ (program.A @ answer.point + program.b) - answer.slack)
    primal -= rounding * (abs(form.lift) @ (sizes @ abs(answer.point)) + abs(answer.slack))
    # The offset is a constant of the file too, and may dwarf the others.
    constants = np.delete(program.b, form.added_rows)
    offset_row = form.added_rows[0]
    primal[program.cones.zero + offset_row] /= 1 + abs(program.b[offset_row])
    if not primal.max() <= _MAX_RESIDUAL * (1 + abs(constants).max(initial=0)):
        return f"its slack differs by {primal.max():.2g} from this program's at its point"
    weights = abs(form.lift).T @ (2 * abs(answer.multipliers))
    dual = abs(program.A.T @ z - program.c) - rounding * (sizes.T @ weights)
    if not dual.max() <= _MAX_RESIDUAL * (1 + abs(program.c).max()):
        return f"its multipliers miss this program's costs by {dual.max():.2g}"
    return ""


def _foreign(place: object, cause: str) -> InputError:
    return InputError(f"{place}: this is the solution of another program: {cause}")


def _csdp_answer(path: str | os.PathLike[str], text: str, form: SdpaForm) -> _Answer:
    """Parse CSDP's solution file. `InputError` if it does not fit the form's sizes."""
    lines = [(place, line) for place, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        raise InputError(f"{path}: the file is empty")
    first_place, first = lines[0]
    if not _are_numbers(first):
        raise InputError(
            f"{path}, line {first_place}: this is not a solution file of CSDP or SDPA:"
            f" expected finite numbers, but found {shown(first)}"
        )
    point = _vector(f"{path}, line {first_place}", first, len(form.program.c), "variables")
    places = [place for place, _ in lines[1:]]
    table = entry_table(path, [line for _, line in lines[1:]], places)
    matrix, block, i, j = table[:, :4].clip(0, 2**31).astype(np.int64).T
    sizes = np.append(form.sizes, 0)[np.where(block > len(form.sizes), 0, block) - 1]
    outside = (np.minimum(i, j) < 1) | (np.maximum(i, j) > abs(sizes)) | ((sizes < 0) & (i != j))
    if (wrong := outside | (matrix < 1) | (matrix > 2)).any():
        place, line = lines[1 + np.argmax(wrong)]
        raise _foreign(f"{path}, line {place}", f"this one has no entry {shown(line)}")
    if not (matrix == 2).any():
        raise InputError(f"{path}, line {lines[-1][0]}: the file ends before the multipliers")
    whole = np.zeros((2, _lengths(form).sum()))
    whole[matrix - 1, _positions(form, block, np.minimum(i, j), np.maximum(i, j))] = table[:, 4]
    slack, multipliers = whole[:, _positions(form, *form.places.T)]
    return _Answer(point, slack, multipliers, _digits(first + lines[-1][1]))


def _sdpa_answer(path: str | os.PathLike[str], text: str, form: SdpaForm) -> _Answer:
    """Parse SDPA's output. `InputError` if it does not fit the form's sizes."""
    parts = []
    length = int(_lengths(form).sum())
    for name, count in ("xVec", len(form.program.c)), ("xMat", length), ("yMat", length):
        found = re.search(rf"^{name}\s*=\s*(\{{[^=]*\}})", text, re.MULTILINE)
        if found is None or found[1].count("{") != found[1].count("}"):
            raise InputError(f"{path}: SDPA's {name} is missing or cut short; was it NOPRINT?")
        line = text.count("\n", 0, found.start()) + 1
        if not _are_numbers(found[1]):
            raise InputError(f"{path}, line {line}: {name} holds more than finite numbers")
        parts.append((_vector(f"{path}, line {line}", found[1], count, f"in {name}"), found[1]))
    (point, _), (slack, _), (multipliers, _) = parts
    at = _positions(form, *form.places.T)
    digits = min(_digits(printed[:1000]) for _, printed in parts)
    return _Answer(point, slack[at], multipliers[at], digits)


def _are_numbers(text: str) -> bool:
    return all(number(word) is not None for word in text.translate(PUNCTUATION).split())


def _vector(place: str, text: str, count: int, what: str) -> np.ndarray:
    """The numbers in a text, of which this program needs `count`."""
    values = np.array([number(word) for word in text.translate(PUNCTUATION).split()])
    if len(values) != count:
        raise _foreign(place, f"it has {len(values):,} {what}, and this one {count:,}")
    return values


def _digits(text: str) -> int:
    """The most significant digits that any number in the text has, up to those of a double."""
    mantissas = re.findall(r"(?<![\d.])(?<![eEdD])(?<![eEdD][+-])[\d.]+", text)
    return min(max(len(word.replace(".", "").lstrip("0")) for word in mantissas) or 17, 17)


def _lengths(form: SdpaForm) -> np.ndarray:
    """How many numbers each block has in full: a square, or only the diagonal."""
    return np.where(form.sizes < 0, -form.sizes, form.sizes**2)


def _positions(form: SdpaForm, block: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Where entries, counted from 1, lie when the full blocks are listed by rows."""
    return (
        offsets(_lengths(form))[block - 1] + np.maximum(form.sizes[block - 1], 0) * (i - 1) + j - 1
    )
