"""Local solves, on the stated problem, whose costs and limits fall on single variables."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from polyopf.deadline import Deadline
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation.problem import Formulation, local_chain
from polyopf.reductions.reduction import Chain, carried
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.task import NONE_FIXED, LocalSolution

FORMS = "polar", "flows", "rectangular"
"""The coordinates of the voltages, quickest first. `flows` is polar with a variable for each flow,
which is the model of PowerModels."""


class GridSolver:
    """Ipopt on one of the `FORMS`. Its points and weights are those of the formulation."""

    def __init__(self, formulation: Formulation, form: str) -> None:
        self._formulation = formulation
        self._form = form

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        """If not `near`, outputs start at the file's and flows at 0, whatever the voltages."""
        formulation = self._formulation
        stated, chain, solver = self._parts
        shared = np.array([stated.numbers[name] for name in formulation.stated.numbers])
        with np.errstate(all="ignore"):
            dispatch = formulation.dispatch(start)
        if not near:
            dispatch = replace(dispatch, output=formulation.grid.start.output)
        point = stated.state.point(dispatch)
        if not near:
            point *= np.isin(np.arange(len(point)), shared)
        point = chain.point(point)
        number = {name: k for k, name in enumerate(chain.problem.variables.names)}
        held = np.array([number[formulation.problem.variables.names[k]] for k in fixed], int)
        point[held] = start[fixed]

        end = solver(point, near, deadline, held)
        weights = end.weights
        if weights is not None and chain is formulation.local:
            weights = formulation.relaxed.weights(weights)
        elif weights is not None:
            problem = formulation.stated.problem
            source = stated.problem.constraints.find(problem.constraints.ids)
            weights = chain.original_weights(end.point, weights)
            weights = formulation.chain.weights(carried(weights, stated.problem, problem, source))
        point = formulation.chain.point(chain.original_point(end.point)[shared])
        return replace(end, point=point, weights=weights)

    @cached_property
    def _parts(self) -> tuple[Stated, Chain, Ipopt]:
        """The stated problem of this form, its reductions, and the solver of what they leave."""
        stated = self._formulation.stated
        chain = self._formulation.local
        if self._form == "flows":
            stated = Stated.of(stated.state.grid, stated.added, flows=True)
            chain = local_chain(stated)
        polar = self._form != "rectangular"
        return stated, chain, Ipopt(chain.problem, polar, careful=self._form != "polar")
