"""MATLAB's subscripts: counted from 1, down the columns, and growing an array on assignment.

A subscript is an array of positions, a logical mask, or ``None`` for a lone colon.
"""

import numpy as np

from polyopf.errors import InputError
from polyopf.opf.files.limits import MAX_CELLS, Budget
from polyopf.opf.files.matlab.values import is_cell, logical, numbers, size

Subscripts = list[np.ndarray | None]


def extents(table: np.ndarray, count: int) -> tuple[int, ...]:
    """What ``end`` means in each of ``count`` subscripts."""
    if count not in (1, 2):
        raise InputError(f"an array takes one or two subscripts, not {count}")
    return table.shape if count == 2 else (table.size,)


def select(table: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    """``table(subscripts)``."""
    at = _positions(table, subscripts, budget)
    _check_inside(table, at)
    budget.allocate(*map(len, at))
    if len(at) == 2:
        return table[np.ix_(*at)]
    picked = table[_cells(table, at[0])]
    subscript = subscripts[0]
    if subscript is None:
        return picked[:, None]
    if 1 in table.shape and table.size != 1 and 1 in subscript.shape:
        return picked[None, :] if len(table) == 1 else picked[:, None]
    if subscript.dtype == bool:
        return picked[None, :] if len(subscript) == 1 else picked[:, None]
    return picked.reshape(subscript.shape, order="F")


def assign(
    table: np.ndarray, subscripts: Subscripts, value: np.ndarray, budget: Budget
) -> np.ndarray:
    """``table(subscripts) = value``, in place unless the table is empty or grows."""
    if table.size and is_cell(value) != is_cell(table):
        raise InputError("numbers and cell arrays cannot be mixed")
    if not table.size:
        table = table.astype(value.dtype)
    elif table.dtype == bool:
        value = logical(value)

    at = _positions(table, subscripts, budget)
    if table.shape == (0, 0) and len(at) == 2:
        # A colon on an empty array takes its length from the value.
        colons = [k for k in (0, 1) if subscripts[k] is None]
        for k in colons:
            is_vector = len(colons) == 1 and len(at[1 - k]) == 1
            at[k] = np.arange(value.size if is_vector else value.shape[k])
    shape = tuple(map(len, at))
    budget.allocate(*shape)
    if value.size == 1:
        value = value.reshape(1)
    elif [n for n in shape if n != 1] == [n for n in value.shape if n != 1] or (
        len(at) == 1 and value.size == shape[0]
    ):
        value = value.reshape(shape, order="F")
    elif 0 in shape and not value.size:
        return table
    else:
        raise InputError(f"{size(value.shape)} values do not fit {size(shape)} places")

    table = _grown(table, [int(k.max(initial=-1)) + 1 for k in at], budget)
    table[np.ix_(*at) if len(at) == 2 else _cells(table, at[0])] = value
    return table


def delete(table: np.ndarray, subscripts: Subscripts, budget: Budget) -> np.ndarray:
    """``table(subscripts) = []``."""
    at = _positions(table, subscripts, budget)
    _check_inside(table, at)
    budget.allocate(*table.shape)
    if not all(map(len, at)):
        return table
    if len(at) == 1 and 1 in table.shape:
        return np.delete(table, at[0], axis=int(len(table) == 1))
    if len(at) == 2:
        for axis in (0, 1):
            if subscripts[1 - axis] is None:
                return np.delete(table, at[axis], axis)
    raise InputError("only whole rows or columns can be deleted")


def _positions(table: np.ndarray, subscripts: Subscripts, budget: Budget) -> list[np.ndarray]:
    """Each subscript as a flat array of positions from 0."""
    positions = []
    for subscript, extent in zip(subscripts, extents(table, len(subscripts)), strict=True):
        budget.allocate(extent if subscript is None else subscript.size)
        if subscript is None:
            positions.append(np.arange(extent))
        elif subscript.dtype == bool:
            positions.append(np.flatnonzero(subscript.T))
        else:
            flat = numbers(subscript).ravel(order="F")
            if (bad := flat[(flat < 1) | (flat != np.floor(flat))]).size:
                raise InputError(f"the subscript {bad[0]:g} is not a positive integer")
            if flat.max(initial=0) > MAX_CELLS:
                raise InputError(
                    f"the subscript {flat.max():g} is beyond the limit of {MAX_CELLS:,}"
                )
            positions.append(flat.astype(np.intp) - 1)
    return positions


def _check_inside(table: np.ndarray, at: list[np.ndarray]) -> None:
    for positions, extent in zip(at, extents(table, len(at)), strict=True):
        if (largest := positions.max(initial=-1) + 1) > extent:
            raise InputError(f"the subscript {largest} is outside a {size(table.shape)} array")


def _cells(table: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of positions that count down the columns."""
    columns, rows = np.divmod(positions, max(len(table), 1))
    return rows, columns


def _grown(table: np.ndarray, needed: list[int], budget: Budget) -> np.ndarray:
    """The table, padded with zeros or empty cells to the extent needed in each subscript."""
    if len(needed) == 1:
        if needed[0] <= table.size:
            return table
        if len(table) > 1 and table.shape[1] != 1:
            raise InputError(f"the subscript {needed[0]} is outside a {size(table.shape)} array")
        needed = [1, needed[0]] if len(table) <= 1 else [needed[0], 1]
    shape = tuple(map(max, table.shape, needed))
    if shape == table.shape:
        return table
    budget.allocate(*shape)
    grown = np.zeros(shape, dtype=table.dtype)
    if is_cell(grown):
        grown.fill(np.zeros((0, 0)))
    grown[: table.shape[0], : table.shape[1]] = table
    return grown
