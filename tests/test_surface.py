"""Every name, argument, flag and JSON field of a release is still there.

Before a release, store its own: `python -m tests.test_surface > tests/data/surface/VERSION.txt`.
"""

import dataclasses
import enum
import inspect
import json
import tempfile
from importlib import import_module
from pathlib import Path

import click
from click.testing import CliRunner

from polyopf.cli import main

INTERNAL = {"Groups"}  # of the engine; no public function takes or gives one
MODULES = (
    *("polyopf", "polyopf.opf", "polyopf.polynomial", "polyopf.batch", "polyopf.report"),
    *("polyopf.backends", "polyopf.model", "polyopf.opf.columns", "polyopf.opf.network"),
    "polyopf.opf.files",
)
OTHERS = (
    *("polyopf.model.certificate.Certificate", "polyopf.options.OpfOptions"),
    *("polyopf.deadline.Deadline", "polyopf.conic.Cones", "polyopf.conic.ConicProgram"),
    *("polyopf.conic.ConicSolution", "polyopf.conic.ConicStatus"),
)


def arguments(name, function):
    """Each argument, with its place if it can be given by position, and whether it is needed."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name.startswith("_"):
            continue
        yield f"{name}({each.name})"
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name} at {place})"
        if each.default is not each.empty:
            yield f"{name}({each.name} is optional)"


def members(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from arguments(name, thing)
    elif inspect.isclass(thing) and issubclass(thing, enum.Enum):
        yield from (f"{name}.{key} = {each.value}" for key, each in thing.__members__.items())
    elif inspect.isclass(thing) and thing.__module__.startswith("polyopf"):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"{name}.{field.name}" for field in fields if not field.name.startswith("_"))
        for key in dir(thing):
            if not key.startswith("_") and not hasattr(Exception, key):
                member = getattr(thing, key)
                yield from members(f"{name}.{key}", member if callable(member) else None)


def names():
    for path in MODULES:
        module = import_module(path)
        for name in set(module.__all__) - INTERNAL:
            yield from members(f"{path}.{name}", getattr(module, name))
    for path in OTHERS:
        home, _, name = path.rpartition(".")
        yield from members(path, getattr(import_module(home), name))


def flags():
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            if isinstance(parameter, click.Option):
                words = *parameter.opts, *parameter.secondary_opts
                yield from (
                    f"polyopf {name} {word}" + " X" * (not parameter.is_flag) for word in words
                )


def keys(value, path):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{path}.{name}")}
    return {path}


def json_fields():
    with tempfile.TemporaryDirectory() as folder:
        proof = f"{folder}/proof"
        for words in (
            ["solve", "case9", "--certificate", proof],
            ["verify", "case9", proof],
            ["minimize", "x*y", "--st", "x^2 + y^2 <= 1"],
            ["inspect", "case9", "--convexity"],
            ["crosscheck", "case9"],
        ):
            done = CliRunner().invoke(main, [*words, "--json", "-"], catch_exceptions=False)
            yield from keys(json.loads(done.stdout), f"JSON of {words[0]}: ")


def surface():
    return {*names(), *flags(), *json_fields()}


def test_nothing_that_was_released_is_gone():
    stored = sorted((Path(__file__).parent / "data" / "surface").glob("*.txt"))
    released = {line for path in stored for line in path.read_text().splitlines()}
    assert "polyopf solve --gap X" in released
    assert sorted(released - surface()) == []


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
