"""The samples of `ForAll` in certificates of release 0.2.0, which has them only in its labels."""

from collections.abc import Sequence
from typing import Any

from polyopf.readers.quantified import Family


def for_all_record(problem: dict[str, Any], families: Sequence[Family]) -> dict[str, Any]:
    """Today's record of a file's problem, from labels such as `constraint 2 at 1/2 -3`."""
    numbers = {family.label: k for k, family in enumerate(families)}
    labels = (str(label).partition(" at ") for label, *_ in problem["constraints"])
    samples = [[numbers[name], *values.split()] for name, _, values in labels if name in numbers]
    return {"samples": samples, "lemmas": []}
