"""The flags that make a case into a model, for the commands that solve and verify one."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

from polyopf.cli.sources import study_flag
from polyopf.errors import InputError, excerpt

if TYPE_CHECKING:
    from polyopf.opf import Model, Network

_FLAGS = (
    study_flag,
    click.option(
        "--periods", metavar="CSV", help="Solve these load scenarios as periods, one after another."
    ),
    click.option("--hours", type=float, metavar="X", help="The length of a period. [default: 1]"),
    click.option(
        "--secure",
        metavar="all|ROWS",
        help="Survive the outage of any branch, or of those in rows such as 1,4,7-9.",
    ),
    click.option(
        "--redispatch",
        type=float,
        metavar="MW",
        help="How far a generator may move after those outages. [default: 0]",
    ),
    click.option(
        "--emergency",
        type=float,
        metavar="X",
        help="The factor on ratings after those outages. [default: 1]",
    ),
)


def model_flags(command: Callable) -> Callable:
    """Add a flag for each field of `ModelFlags`."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


@dataclass(frozen=True)
class ModelFlags:
    """The values of the `model_flags`. The record is true if any was given."""

    study: str | None
    periods: str | None
    hours: float | None
    secure: str | None
    redispatch: float | None
    emergency: float | None

    @staticmethod
    def taken_from(keywords: dict[str, Any]) -> ModelFlags:
        """Remove them from a command's keywords."""
        found = ModelFlags(*(keywords.pop(each.name) for each in fields(ModelFlags)))
        for name, needed in (
            ("hours", "periods"),
            ("redispatch", "secure"),
            ("emergency", "secure"),
        ):
            if getattr(found, name) is not None and getattr(found, needed) is None:
                raise InputError(f"--{name} goes with --{needed}")
        return found

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def __str__(self) -> str:
        return " ".join(f"--{name} {x}" for name, x in vars(self).items() if x is not None)

    def model(self, network: Network, **options: Any) -> tuple[Model, list[str]]:
        """The model of a network with the keywords of `Model`, and the periods' warnings.

        Over periods, the case's ramp columns hold for the units that the study gives no ramp.
        """
        from polyopf.batch.scenarios import read_scenarios
        from polyopf.opf import Model
        from polyopf.opf.network.validation import errors_at
        from polyopf.opf.states.planning import case_ramp

        case: Any = network
        warnings: list[str] = []
        if self.periods is not None:
            scenarios, warnings = read_scenarios(self.periods, network)
            case = []
            for scenario in scenarios:
                with errors_at(f"{self.periods}: {excerpt(scenario.name)}"):
                    case.append(scenario(network))
        hours = 1 if self.hours is None else self.hours
        model = Model(case, hours=hours, study=self.study, **options)
        for row in model.gen if self.periods is not None else ():
            if row - 1 not in model._states.ramps and case_ramp(network, row - 1):
                model.limit_ramp(row)
        if self.secure is not None:
            limits = {"redispatch_mw": self.redispatch, "emergency": self.emergency}
            given: dict = {name: value for name, value in limits.items() if value is not None}
            with errors_at("--secure"):
                if self.secure.strip().lower() == "all":
                    model.add_outages(**given)
                else:
                    for row in _rows(self.secure, len(network.branch)):
                        model.add_outage(branch=row, **given)
        return model, warnings


def _rows(text: str, count: int) -> list[int]:
    """The rows in a list such as 1,4,7-9. A range is cut short just after the last row."""
    rows: list[int] = []
    for part in re.split(r"\s*[,;]\s*|(?<=\d)\s+(?=\d)", text.strip()):
        found = re.fullmatch(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", part)
        if not found or int(found[1]) > int(found[2] or found[1]):
            raise InputError(f"give all, or rows such as 1,4,7-9, not {excerpt(part)!r}")
        first = int(found[1])
        rows += range(first, max(min(int(found[2] or first), count + 1), first) + 1)
    return list(dict.fromkeys(rows))
