"""Read a problem from a file, in the format that its name ends in."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from polyopf.errors import InputError
from polyopf.model.problem import Problem
from polyopf.readers.file_text import placed
from polyopf.readers.lp import read_lp
from polyopf.readers.nl import read_nl
from polyopf.readers.poema import read_poema
from polyopf.readers.qplib import read_qplib
from polyopf.readers.terms import one_problem

_READERS = {".json": read_poema, ".lp": read_lp, ".nl": read_nl, ".qplib": read_qplib}


@one_problem()
def read_problem(path: str | PathLike[str], integers: Sequence[str] = ()) -> tuple[Problem, bool]:
    """The problem, and whether the file maximizes; the problem then has the negated objective.

    `integers` names variables that must be whole, beside those that the file declares.
    """
    with placed(str(path)):
        if (reader := _READERS.get(Path(path).suffix.lower())) is None:
            raise InputError(f"the name of a problem's file must end in {', '.join(_READERS)}")
        model = reader(Path(path))
        return model.assembled(integers), model.maximize
