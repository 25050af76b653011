"""Flags: those generated from the options records, and those that several commands share."""

from collections.abc import Callable, Collection
from dataclasses import Field, fields
from typing import Any

import click

from polyopf.errors import InputError
from polyopf.options import Options

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

json_flag = click.option(
    "--json", "json_path", metavar="PATH|-", help="Write JSON; with -, only that goes to stdout."
)
certificate_flag = click.option(
    "--certificate", metavar="PATH", help="Write the point and the proof, for polyopf verify."
)
quiet_flag = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
verbose_flag = click.option(
    "-v", "--verbose", is_flag=True, help="Also show what each step did, and the relaxation."
)
constraint_flag = click.option(
    "--st",
    "constraints",
    multiple=True,
    metavar="CONSTRAINT",
    help='A constraint of the expression, such as "0 <= x <= 1". Repeat it for more.',
)
integer_flag = click.option(
    "--integer",
    "integers",
    multiple=True,
    metavar="NAME",
    help="A variable that must be whole. Repeat it for more.",
)
maximize_flag = click.option("--maximize", is_flag=True, help="Maximize the expression.")


def option_flags(options_class: type[Options], only: Collection[str] | None = None) -> Decorator:
    """One flag for each field, or for those in `only`. The command gets them as keywords."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for setting in reversed(fields(options_class)):
            if only is None or setting.name in only:
                command = _flag(options_class, setting)(command)
        return command

    return decorate


def _flag(options_class: type[Options], setting: Field) -> Decorator:
    """The click option of one setting. Its value is checked by the options record."""
    name = "--" + setting.name.replace("_", "-")
    about = setting.metadata
    kind = about["kind"]
    word = about.get("word")
    default = setting.default
    if kind is bool:
        return click.option(name, is_flag=True, help=about["help"])

    def read(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        if text is None:
            return default
        try:
            value = kind(text) if kind in (int, float) else text
        except ValueError:
            value = text  # the record says what it should have been
        try:
            options_class.of({setting.name: value})
        except InputError as error:
            raise InputError(name + str(error).removeprefix(setting.name)) from None
        return value

    choices = kind if isinstance(kind, tuple) else [{int: "N", float: "X"}.get(kind, "NAME")]
    return click.option(
        name,
        metavar=about.get("metavar") or "|".join([*choices, word] if word else choices),
        callback=read,
        help=about["help"] + ("" if default is None else f"  [default: {default}]"),
    )
