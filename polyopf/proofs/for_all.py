"""The part of a certificate for `ForAll`: samples for the bound, and lemmas for the point.

`verify` trusts this file. docs/certificates.md has the format.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from polyopf.certify import checker
from polyopf.errors import InputError
from polyopf.model.exact import Rational
from polyopf.proofs.files import Proof, written, written_problem
from polyopf.proofs.statement import Statement
from polyopf.readers.quantified import Family, Sample

FIELD = "for_all"
"""Its key in `problem.json`."""

SAMPLED = "the certificate states ForAll only at samples"
"""Why its certificate proves no feasible point."""


@dataclass(frozen=True, eq=False)
class PointProof:
    """Exact values of the families' unknowns, and each family's lemmas for them, in JSON lines."""

    unknowns: dict[int, Fraction]
    lemmas: list[list[str]]


@dataclass(frozen=True, eq=False)
class ForAllEvidence:
    """The `samples` at which the families were taken for a bound, and the proof of any point."""

    families: Sequence[Family]
    samples: Sequence[tuple[Family, Sample]]
    point: PointProof | None

    def added_to(self, proof: Proof) -> Proof:
        """The proof of the sampled problem, extended to the families."""
        point = self.point or PointProof({}, [])
        record = {
            "samples": [[self.families.index(f), *map(written, at)] for f, at in self.samples],
            "lemmas": [list(map(json.loads, lines)) for lines in point.lemmas],
        }
        return replace(proof, annex={FIELD: record}, fractions=point.unknowns)


def stored_samples(
    record: dict[str, Any], families: Sequence[Family]
) -> list[tuple[Family, Sample]]:
    """The samples of a file, with their families. Each must lie in its family's set."""
    by_number = dict(enumerate(families))
    found = [(by_number[k], tuple(map(checker.number, rest))) for k, *rest in record["samples"]]
    for each, sample in found:
        if len(sample) != each.count or not each.contains(sample):
            raise InputError(f"it takes {each.label} at a point outside its set")
    return found


def problem_at(family: Family, unknowns: Sequence[Rational]) -> Statement:
    """The problem whose minimum is at least 0 exactly if these unknowns meet a family."""
    return replace(Statement.of(family.domain), objective=family.at_unknowns(unknowns))


def unproven(record: dict[str, Any], families: Sequence[Family], points: list[list]) -> str | None:
    """A fault that names the first family which the lemmas do not prove for each of the points."""
    proofs = dict(enumerate(record["lemmas"]))
    for point in points:
        unknowns = list(map(checker.number, point))
        for k, family in enumerate(families):
            # The lemmas of an inexact family would be about its rounded numbers.
            lemmas = [] if family.inexact else proofs.get(k, [])
            stated = checker.Checker(written_problem(problem_at(family, unknowns)))
            if not checker.proven_bound(stated, lemmas)[0] >= 0:
                return f"the point has no proof that it meets {family.label} for all values"
    return None
