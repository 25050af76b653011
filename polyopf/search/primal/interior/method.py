"""A local solve by the interior-point method, from its set-up to the `Nlp`'s multipliers."""

import numpy as np

from polyopf.backends.schur.native.linking import Kernels
from polyopf.deadline import Deadline
from polyopf.search.primal.interior.functions import Functions
from polyopf.search.primal.interior.kkt import Kkt
from polyopf.search.primal.interior.path import Path
from polyopf.search.primal.interior.program import Program
from polyopf.search.primal.interior.start import smoothed
from polyopf.search.primal.nlp import Nlp
from polyopf.search.task import LocalSolution

_MAX_ITERATIONS = 200
# The first barrier parameter, and the share by which the start is moved inside its bounds.
_FAR_MU = 10.0
_PUSH = 1e-2  # times the root of the barrier parameter, if that is under 1
# Small ones keep the iterates in the basin of a good start. But a relaxation's point can miss the
# equalities by 100, and from there the least takes twice the iterations of the largest, or jams.
_NEAR_MU_PER_RESIDUAL = 0.1
_NEAR_MU_RANGE = 1e-4, 1.0


def solve_interior(
    kernels: Kernels,
    nlp: Nlp,
    start: np.ndarray,
    near: bool,
    deadline: Deadline,
    iterations: int | None = None,
) -> LocalSolution | None:
    """Where the method ends, converged or not. None if it cannot be used on this program."""
    x0 = nlp.coordinates(start)
    lower, upper = nlp.limits(x0)
    free = (lower < upper)[: nlp.count]
    if not ((lower <= upper).all() and free.any() and np.isfinite(x0).all()):
        return None
    with np.errstate(all="ignore"):
        try:
            functions = Functions(nlp, free)
            program = Program(functions, x0, lower, upper)
            kkt = Kkt(kernels, functions, program.equal, program.slopes().jacobian)
            if near:
                mu = _near_mu(program)
                path = Path(program, kkt, mu, _PUSH * np.sqrt(mu))
            else:
                program = Program(functions, smoothed(program, kkt), lower, upper)
                path = Path(program, kkt, _FAR_MU, _PUSH)
            converged = path.follow(iterations or _MAX_ITERATIONS, deadline)
        except np.linalg.LinAlgError:
            return None
        x = program.variables(path.at.unknowns)
        x = np.clip(x, lower[: nlp.count], upper[: nlp.count])
        multipliers = program.given_multipliers(path.at.of_rows, path.at.of_bounds)
        weights = nlp.weights(x0, x, multipliers)
    usable = weights if np.isfinite(weights).all() else None
    return LocalSolution(nlp.point(x), usable, converged, path.iterations)


def _near_mu(program: Program) -> float:
    """The first barrier parameter, by the largest residual of the equalities at the start."""
    residual = (program.evaluate(program.start)[1] / program.scale[1:])[program.equal]
    return float(np.clip(_NEAR_MU_PER_RESIDUAL * np.abs(residual).max(initial=0), *_NEAR_MU_RANGE))
