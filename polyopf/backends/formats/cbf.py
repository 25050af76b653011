"""Write a program in the Conic Benchmark Format, which keeps every kind of cone as it is."""

import numpy as np
from scipy import sparse

from polyopf.backends.protocol import check_program
from polyopf.conic import ConicProgram
from polyopf.model.ragged import triangles


def cbf_text(program: ConicProgram) -> str:
    """A `.cbf` file with the program's variables, cones and optimal value, offset included."""
    check_program(program)
    cones = program.cones
    variables = len(program.c)
    block, i, j = triangles(np.array(cones.semidefinite, int))
    scalars = cones.rows - len(block)
    unpacked = np.where(i == j, 1, np.sqrt(0.5))
    rows = program.A.tocsr()
    linear = sparse.coo_array(rows[:scalars])
    matrices = sparse.coo_array(rows[scalars:])
    at = matrices.row
    domains = [("L=", cones.zero), ("L+", cones.nonnegative)]
    domains += [("Q" if size > 1 else "L+", size) for size in cones.second_order]
    domains = [(kind, size) for kind, size in domains if size]
    sections: list[list] = [
        ["# Written by polyopf.", "VER", "3"],
        ["OBJSENSE", "MIN"],
        ["VAR", f"{variables} 1", f"F {variables}"] if variables else [],
        ["PSDCON", len(cones.semidefinite), *cones.semidefinite] if cones.semidefinite else [],
        ["CON", f"{scalars} {len(domains)}", *(f"{k} {n}" for k, n in domains)] if scalars else [],
        _coordinates("OBJACOORD", np.arange(variables), program.c),
        ["OBJBCOORD", repr(float(program.offset))] if program.offset else [],
        _coordinates("ACOORD", linear.row, linear.col, linear.data),
        _coordinates("BCOORD", np.arange(scalars), program.b[:scalars]),
        _coordinates("HCOORD", block[at], matrices.col, i[at], j[at], matrices.data * unpacked[at]),
        _coordinates("DCOORD", block, i, j, program.b[scalars:] * unpacked),
    ]
    return "\n".join("".join(f"{line}\n" for line in section) for section in sections if section)


def _coordinates(keyword: str, *columns: np.ndarray) -> list:
    """The lines of a section that lists indices and, last, a value; none if all values are zero."""
    kept = np.flatnonzero(columns[-1])
    entries = zip(*(column[kept].tolist() for column in columns), strict=True)
    return [keyword, len(kept), *(" ".join(map(repr, x)) for x in entries)] if len(kept) else []
