"""Write the API reference from the docstrings: python docs/make_api.py"""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

from polyopf.options import OpfOptions, Options, PolynomialOptions

PAGE = Path(__file__).with_name("api.md")
MODULES = "", ".opf", ".polynomial", ".batch", ".report", ".backends"


def reference() -> str:
    parts = [
        "# API reference",
        "Every public name, from the docstrings. `python docs/make_api.py` writes this page.",
    ]
    seen: list[Any] = []
    for path in MODULES:
        module = import_module(f"polyopf{path}")
        parts += [f"## `polyopf{path}`", inspect.getdoc(module).split("\n\n")[0]]
        for name in module.__all__:
            thing = getattr(module, name)
            if not (inspect.ismodule(thing) or thing in seen or thing is PolynomialOptions):
                seen.append(thing)
                parts += _class(thing) if inspect.isclass(thing) else _function(thing)
    return "\n\n".join([*parts, *_options()]) + "\n"


def _function(function: Any) -> list[str]:
    return [f"### `{_call(function)}`", inspect.getdoc(function)]


def _call(function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [
        each.replace(annotation=each.empty) for each in given if each.name not in ("self", "cls")
    ]
    return f"{function.__name__}{inspect.Signature(bare)}"


def _class(kind: type) -> Iterator[str]:
    yield from (f"### `{kind.__name__}`", inspect.getdoc(kind))
    notes = _field_notes(kind)
    names = [f.name for f in fields(kind) if f.name[0] != "_"] if is_dataclass(kind) else []
    if plain := [f"`{name}`" for name in names if name not in notes]:
        yield f"Fields: {', '.join(plain)}."
    lines = [f"- `{name}`: {notes[name]}" for name in names if name in notes]
    for name in vars(kind):
        member = getattr(kind, name)
        if name[0] != "_" and name not in names and not isinstance(member, str):
            text = " ".join((inspect.getdoc(member) or "").split())
            lines.append(
                f"- `{_call(member) if callable(member) else name}`" + f": {text}" * bool(text)
            )
    if lines:
        yield "\n".join(lines)


def _field_notes(kind: type) -> dict[str, str]:
    """The strings that follow fields in the class's source."""
    (body,) = (node.body for node in ast.parse(textwrap.dedent(inspect.getsource(kind))).body)
    return {
        field.target.id: " ".join(note.value.value.split())
        for field, note in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(note, ast.Expr)
    }


def _options() -> Iterator[str]:
    yield "## Keywords"
    shared = {setting.name for setting in fields(Options)}
    for title, kind in (
        ("Of every solve", Options),
        ("Of `opf.solve`: `OpfOptions`", OpfOptions),
        ("Of `minimize`, `maximize` and `relax`: `PolynomialOptions`", PolynomialOptions),
    ):
        own = [each for each in fields(kind) if kind is Options or each.name not in shared]
        rows = [f"| `{each.name}` | `{each.default!r}` | {each.metadata['help']} |" for each in own]
        yield f"### {title}"
        yield "\n".join(["| keyword | default | meaning |", "|---|---|---|", *rows])


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
