"""Write the sparse SDPA format: minimize `c'y` subject to `y1 F1 + ... + ym Fm - F0` semidefinite.

The format has only semidefinite and diagonal blocks, and no constant in the objective. So:

- block 1 is diagonal. It holds each equality as `>= 0`, each again as `<= 0`, the sign
  constraints, `t >= offset` for one more variable `t` of cost 1, and harmless limits on
  variables that occur nowhere else, which solvers refuse;
- a second-order cone `|x| <= t` is the arrow matrix `[[t, x'], [x, t I]]`;
- the semidefinite cones follow.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.protocol import check_program
from polyopf.conic import Cones, ConicProgram
from polyopf.model.ragged import spread, triangles


class SdpaForm(NamedTuple):
    """A program as an SDPA file states it."""

    program: ConicProgram  # with the offset's variable, and with the `added_rows`
    added_rows: np.ndarray  # the first of them is `t >= offset`
    sizes: np.ndarray  # of the blocks, negative for the diagonal one
    places: np.ndarray  # `(block, i, j)`, from 1, of each upper entry that the blocks can have
    lift: sparse.csr_array  # from the cones' rows to those entries

    @staticmethod
    def of(given: ConicProgram) -> "SdpaForm":
        """Check a program, and lay it out in blocks."""
        check_program(given)
        program = _completed(given)
        cones = program.cones
        added = cones.zero + np.arange(given.cones.nonnegative, cones.nonnegative)
        sizes = [-(2 * cones.zero + cones.nonnegative), *cones.second_order, *cones.semidefinite]
        return SdpaForm(program, added, np.array(sizes), *_layout(cones))


def sdpa_text(program: ConicProgram) -> str:
    """A `.dat-s` file with the program's optimal value, offset included."""
    program, _, sizes, places, lift = SdpaForm.of(program)
    entries = sparse.csc_array(
        lift @ sparse.hstack([sparse.csc_array(-program.b[:, None]), program.A])
    )
    entries.eliminate_zeros()
    entries.sort_indices()
    matrix = np.repeat(np.arange(entries.shape[1]), np.diff(entries.indptr))
    columns = matrix, *places[entries.indices].T, entries.data
    lines = [
        "* Written by polyopf. The optimal value of this file is that of the relaxation:",
        "* the last variable has cost 1 and ends at the objective's constant term.",
        str(len(program.c)),
        str(len(sizes)),
        " ".join(map(str, sizes)),
        " ".join(map(repr, program.c.tolist())),
        *map("{} {} {} {} {!r}".format, *(column.tolist() for column in columns)),
    ]
    return "\n".join(lines) + "\n"


def _layout(cones: Cones) -> tuple[np.ndarray, sparse.csr_array]:
    """The blocks' upper entries as 1-based `(block, i, j)`, and the map from cone rows to them."""
    signs = cones.zero + cones.nonnegative
    row = np.concatenate([np.arange(cones.zero), np.arange(signs)])
    place = np.arange(len(row))
    negated = (place >= cones.zero) & (place < 2 * cones.zero)
    parts = [(np.zeros_like(row), place, place, row, np.where(negated, -1.0, 1.0))]

    cone, place = spread(np.array(cones.second_order, int))
    row = signs + np.arange(len(cone))
    ones = np.ones(len(cone))
    tail = place > 0
    parts.append((1 + cone, place, place, row - place, ones))
    parts.append((1 + cone[tail], 0 * place[tail], place[tail], row[tail], ones[tail]))

    cone, j, i = triangles(np.array(cones.semidefinite, int))
    row = cones.rows - len(cone) + np.arange(len(cone))
    parts.append((1 + len(cones.second_order) + cone, i, j, row, np.where(i == j, 1, 0.5**0.5)))

    block, i, j, row, weight = map(np.concatenate, zip(*parts, strict=True))
    lift = sparse.csr_array((weight, (np.arange(len(row)), row)), (len(row), cones.rows))
    return np.column_stack([block, i, j]) + 1, lift


def _completed(program: ConicProgram) -> ConicProgram:
    """The same optimal value with no offset, and every variable in some constraint."""
    c = program.c
    cones = program.cones
    unused = abs(program.A).sum(axis=0) == 0
    # An unused variable is limited only in directions that do not lower the cost.
    above = np.flatnonzero(unused & (c >= 0))
    below = np.flatnonzero(unused & (c <= 0))
    column = np.concatenate([[len(c)], above, below])
    sign = np.repeat([1.0, -1.0, 1.0], [1, len(above), len(below)])
    added = sparse.csr_array((sign, (np.arange(len(sign)), column)), (len(sign), len(c) + 1))
    wide = sparse.hstack([program.A, sparse.csc_array((cones.rows, 1))], "csr")
    split = cones.zero + cones.nonnegative
    return ConicProgram(
        np.append(c, 1.0),
        sparse.vstack([wide[:split], added, wide[split:]], "csc"),
        np.insert(program.b.astype(float), split, [-program.offset] + [1.0] * (len(sign) - 1)),
        Cones(cones.zero, cones.nonnegative + len(sign), cones.second_order, cones.semidefinite),
    )
