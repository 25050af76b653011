"""The keys of a study file, and the entries under those that hold no expressions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from polyopf.errors import InputError, excerpt
from polyopf.opf.network.validation import errors_at
from polyopf.opf.study.parsing import choices

KEYS = (
    *("schema", "minimize", "maximize", "variables", "require", "inject"),
    *("taps", "shifts", "shunts", "commitment", "switching", "ramps", "storage", "outages"),
)
"""Those at the top of a file."""

_STORAGE = "bus", "energy_mwh", "power_mw", "efficiency", "initial_mwh"
_COMMITMENT = "rows", "startup_cost", "min_up_hours", "min_down_hours"
_OUTAGES = "branches", "gens", "redispatch_mw", "emergency"


def add_equipment(content: dict[str, Any], model: Any) -> list[Any]:
    """Add a file's controls, ramps, storage and outages to an `opf.Model`; return the storage."""
    for place, entry in _row_entries(content, "switching"):
        with errors_at(place):
            given = fields(entry, ("rows", "radial"), 1)
            if not isinstance(radial := given.get("radial", False), bool):
                raise InputError("radial is true or false")
            rows = _rows(given["rows"], range(1, len(model.network.branch) + 1))
            model.allow_switching(rows, radial)
    for place, entry in _row_entries(content, "commitment"):
        with errors_at(place):
            given = dict(fields(entry, _COMMITMENT, 1))
            model.allow_commitment(_rows(given.pop("rows"), model.gen), **given)
    for name, where in (("tap", "row"), ("shift", "row"), ("shunt", "bus")):
        for place, entry in entries(content, f"{name}s"):
            with errors_at(place):
                getattr(model, f"control_{name}")(
                    **fields(entry, (where, "low", "high", "steps"), 3)
                )
    for key, rate in sorted(table(content, "ramps").items(), key=lambda item: item[0] != "all"):
        with errors_at(f"ramps.{excerpt(key)}"):
            refuse_misplaced(key)
            if key != "all" and not (key.isdecimal() and len(key) < 10):
                raise InputError("write a generator's row, or all, before the = sign")
            for row in model.gen if key == "all" else [int(key)]:
                model.limit_ramp(row, rate)
    stores = []
    for place, entry in entries(content, "storage"):
        with errors_at(place):
            stores.append(model.add_storage(**fields(entry, _STORAGE, len(_STORAGE))))
    for place, entry in _row_entries(content, "outages", "branches"):
        with errors_at(place):
            _add_outages(dict(fields(entry, _OUTAGES, 0)), model)
    return stores


def _add_outages(given: dict[str, Any], model: Any) -> None:
    branches = given.pop("branches", [])
    gens = _rows(given.pop("gens", []), model.gen)
    if not (branches or gens):
        raise InputError('give branches or gens: a list of rows, or "all"')
    if branches == "all":
        model.add_outages(**given)
    else:
        for row in _rows(branches, ()):
            model.add_outage(branch=row, **given)
    for row in gens:
        model.add_outage(gen=row, **given)


def _rows(given: Any, every: Any) -> list[int]:
    rows = list(every) if given == "all" else given if isinstance(given, list) else [given]
    if any(type(row) is not int for row in rows):
        raise InputError(f'rows are whole numbers in a list, or "all", not {excerpt(repr(given))}')
    return rows


def _row_entries(
    content: dict[str, Any], key: str, rows: str = "rows"
) -> Iterator[tuple[str, Any]]:
    """The `entries` of a key whose value may also be just its rows."""
    value = content.get(key, [])
    if isinstance(value, dict) or (isinstance(value, list) and all(type(x) is dict for x in value)):
        yield from entries(content, key)
    else:
        yield key, {rows: value}


def table(content: dict[str, Any], key: str) -> dict[str, Any]:
    """The table under a key; empty if there is none."""
    if not isinstance(found := content.get(key, {}), dict):
        raise InputError(f"{key}: write [{key}], and under it a line for each: name = ...")
    return found


def entries(content: dict[str, Any], key: str) -> Iterator[tuple[str, Any]]:
    """Each entry of a list with its place, such as "inject 2". One may stand for a list."""
    found = content.get(key, [])
    for number, entry in enumerate(found if isinstance(found, list) else [found], 1):
        yield f"{key} {number}", entry


def check_keys(table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    """Refuse a key that is not among the known ones."""
    for key in table:
        if key not in known:
            refuse_misplaced(key)
            raise InputError(f"unknown key {excerpt(key)!r}: {choices(key, known)}")


def refuse_misplaced(key: str) -> None:
    """In TOML, a key that follows a heading belongs to that heading's table."""
    if key in KEYS:
        raise InputError(f"{key} belongs at the top of the file, before any [heading]")


def fields(entry: Any, names: tuple[str, ...], required: int) -> dict[str, Any]:
    """An entry by its field names. It is a table, or a list of the values in this order."""
    if isinstance(entry, list) and len(entry) <= len(names):
        entry = dict(zip(names, entry, strict=False))
    if not isinstance(entry, dict):
        raise InputError(f"give a table or a list of {', '.join(names)}")
    check_keys(entry, names)
    for name in names[:required]:
        if name not in entry:
            raise InputError(f"{name} is missing")
    return entry
