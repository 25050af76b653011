"""Certificates of a model with states. One states every state, and has a point for each.

Its proof uses only the rows of the stack that was searched. That stack's states come first, so that
they have the same numbers in both; the header lists them.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polyopf.errors import InputError, TooLargeError
from polyopf.opf.components.standard import build
from polyopf.opf.components.state import Component, State
from polyopf.opf.states import couplings
from polyopf.opf.states.outcome import Point
from polyopf.opf.states.records import Key
from polyopf.opf.states.stacking import Stack, Whole
from polyopf.opf.verification import derivations, header_options, subject_of, verify_grid
from polyopf.proofs.files import Proof
from polyopf.proofs.verification import Verification
from polyopf.proofs.writing import MISFIT, write_certificate

# Writing and checking take about 70 kB and 6 ms for each bus of each state.
_MAX_BUSES = 50_000


def complete(whole: Whole, first: Sequence[Key] = ()) -> tuple[Stack, tuple[Component, ...]]:
    """The stack of all states, with these `first` among its outages, and all that it adds."""
    states = whole.states
    count = len(whole.first.buses) * len(states.networks) * (1 + len(states.outages))
    if count > _MAX_BUSES:
        raise TooLargeError(
            f"all states together have {count:,} buses, and at most {_MAX_BUSES:,} can be stated "
            "exactly: use fewer outages or periods"
        )
    taken = {*whole.always, *first}
    stack = Stack(whole, [*first, *(key for key in states.after_outages if key not in taken)])
    return stack, couplings.components(stack, frozenset(couplings.lossy_periods(states)))


def save(
    proof: Proof,
    searched: Stack,
    added: Sequence[Component],
    point: Point | None,
    path: str | os.PathLike[str],
) -> None:
    """Write a `proof` about the `searched` stack with its `added` components, and the point."""
    stack, all_added = complete(searched.whole, searched.more)
    subject = subject_of(stack.grid, all_added)
    subject = replace(
        subject, derivations=partial(derivations, subject.statement, searched.grid, added)
    )
    if point is not None:
        dispatch = stack.joined(point.parts, point.variables)
        decisions = [dispatch.variables[x] for x in build(State(stack.grid), all_added).decisions]
        positions: Any = dispatch.positions.flat if dispatch.positions else []
        values = np.concatenate([dispatch.voltage, dispatch.output, decisions, positions])
        proof = replace(proof, points=values[None])
    first = [
        [key.period, key.outage.table, key.outage.row + 1] for key in searched.more if key.outage
    ]
    options = {**proof.options, "study": {"outages": first} if first else True}
    write_certificate(subject, replace(proof, options=options), path)


def verify(whole: Whole, certificate: str | os.PathLike[str]) -> Verification:
    """Check a certificate exactly, and that it is for all states of this model."""
    study = header_options(certificate).get("study")
    listed: Any = study.get("outages") if isinstance(study, dict) else []
    keys = {
        repr([key.period, key.outage.table, key.outage.row + 1]): key
        for key in whole.states.after_outages
        if key.outage and key not in whole.always
    }
    if not isinstance(listed, list):
        raise InputError(MISFIT)
    first = dict.fromkeys(keys[repr(each)] for each in listed if repr(each) in keys)
    stack, added = complete(whole, list(first))
    return verify_grid(stack.grid, added, certificate)
