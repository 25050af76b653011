"""A starting point with small norms and nearly satisfied equalities.

At a flat start, a phase shifter or a tap beside a short line drives hundreds of times the line's
rating through it. An interior-point method then creeps along its bounds for a hundred iterations.
"""

import numpy as np

from polyopf.search.primal.interior.kkt import Kkt
from polyopf.search.primal.interior.program import Bounds, Program, longest_step

_MAX_STEPS = 10
_PUSH = 0.1
_STEP_SHARE = 0.9


def smoothed(program: Program, kkt: Kkt) -> np.ndarray:
    """The `Nlp`'s variables after damped Gauss-Newton steps from the program's start.

    They minimize the sum of the squared equalities, of each squared norm over its limit, and of
    the variables' barrier, all unscaled. They end with the first whole step after the first.
    """
    width = program.width
    functions = program.functions
    bounds = Bounds(program.bounds.lower[:width], program.bounds.upper[:width])
    point = program.start.copy()
    point[:width] = bounds.inside(point[:width], _PUSH)
    distances = bounds.distances(point)
    multipliers = 1 / distances
    scale = program.scale[1:]
    weights = -1.0 * functions.is_norm
    for count in range(_MAX_STEPS):
        residual = program.evaluate(point)[1][program.equal]
        jacobian = program.slopes().jacobian
        hessian = functions.hessian(np.append(0, weights), gauss_newton=True)
        diagonal = np.append(
            bounds.summed(multipliers / distances) + 1, -(scale[program.equal] ** 2)
        )
        if not kkt.factor(hessian, jacobian.data, diagonal, np.zeros(len(program.inequalities))):
            break
        gradient = jacobian.T @ (weights / scale) - bounds.summed(bounds.sign / distances)
        step = kkt.solve(-np.append(gradient, residual))[:width]
        changes = bounds.sign * step[bounds.index]
        dual_step = (1 - multipliers * changes) / distances - multipliers
        length = longest_step(distances, changes, _STEP_SHARE)
        point[:width] += length * step
        distances += length * changes
        multipliers += longest_step(multipliers, dual_step, _STEP_SHARE) * dual_step
        if length == 1 and count:
            break
    return program.variables(point)
