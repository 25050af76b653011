"""Second-order cones, from `begin` to `end`: scaling, Jordan algebra and step lengths."""

from polyopf.backends.schur.native.declaring import exported, kernel
from polyopf.backends.schur.native.lanes import root
from polyopf.backends.schur.native.records import Doubles, Scaling


@kernel
def _tails(u: Doubles, v: Doubles, head: int, end: int) -> float:
    """The inner product of two vectors of a cone, without their first entries."""
    total = 0.0
    for i in range(head + 1, end):
        total += u[i] * v[i]
    return total


@kernel
def _hyperbolic_norm(v: Doubles, head: int, end: int) -> float:
    tail = root(_tails(v, v, head, end))
    return root(v[head] - tail) * root(v[head] + tail)


@kernel
def _scale(scaling: Scaling, cone: int, v: Doubles, out: Doubles) -> None:
    """Multiply by the weight and by the hyperbolic rotation from (1, 0, ..., 0) to the axis."""
    head = scaling.first_row[cone]
    end = scaling.first_row[cone + 1]
    axis = scaling.axis
    weight = scaling.weight[cone]
    first = axis[head] * v[head] + _tails(axis, v, head, end)
    along = (first + v[head]) / (1 + axis[head])
    out[head] = weight * first
    for i in range(head + 1, end):
        out[i] = weight * (v[i] + along * axis[i])


@kernel
def _divide(scaling: Scaling, cone: int, v: Doubles) -> None:
    """Replace `v` by the x with `centre o x = v`."""
    head = scaling.first_row[cone]
    end = scaling.first_row[cone + 1]
    centre = scaling.centre
    norm = scaling.norm[cone]
    v[head] = (centre[head] * v[head] - _tails(centre, v, head, end)) / (norm * norm)
    for i in range(head + 1, end):
        v[i] = (v[i] - v[head] * centre[i]) / centre[head]


@kernel
def _multiply(u: Doubles, v: Doubles, head: int, end: int, out: Doubles) -> None:
    """The Jordan product `u o v`."""
    out[head] = u[head] * v[head] + _tails(u, v, head, end)
    for i in range(head + 1, end):
        out[i] = u[head] * v[i] + v[head] * u[i]


@exported
def update_vectors(scaling: Scaling, begin: int, end: int, s: Doubles, z: Doubles) -> None:
    """Find each cone's scaling and centre. Outside the cone, the centre is not a number."""
    for cone in range(begin, end):
        head = scaling.first_row[cone]
        stop = scaling.first_row[cone + 1]
        s_norm = _hyperbolic_norm(s, head, stop)
        z_norm = _hyperbolic_norm(z, head, stop)
        cosine = (s[head] * z[head] + _tails(s, z, head, stop)) / (s_norm * z_norm)
        length = root(2 + 2 * cosine)
        s_unit = s[head] / s_norm
        z_unit = z[head] / z_norm
        norm = root(s_norm * z_norm)
        scaling.norm[cone] = norm
        scaling.weight[cone] = root(z_norm / s_norm)
        scaling.axis[head] = (z_unit + s_unit) / length
        # Scaling the slack would give the same centre, by way of large numbers that cancel.
        scaling.centre[head] = norm * length / 2
        share = norm / (s_unit + z_unit + length)
        of_s = share * (length / 2 + z_unit)
        of_z = share * (length / 2 + s_unit)
        for i in range(head + 1, stop):
            s_part = s[i] / s_norm
            z_part = z[i] / z_norm
            scaling.axis[i] = (z_part - s_part) / length
            scaling.centre[i] = of_s * s_part + of_z * z_part


@exported
def scale_vectors(scaling: Scaling, begin: int, end: int, v: Doubles, out: Doubles) -> None:
    for cone in range(begin, end):
        _scale(scaling, cone, v, out)


@exported
def correct_vectors(
    scaling: Scaling, begin: int, end: int, u: Doubles, v: Doubles, target: float, out: Doubles
) -> None:
    """The x with `centre o x = u o v - target identity`."""
    for cone in range(begin, end):
        _multiply(u, v, scaling.first_row[cone], scaling.first_row[cone + 1], out)
        out[scaling.first_row[cone]] -= target
        _divide(scaling, cone, out)


@exported
def centre_vectors(
    scaling: Scaling,
    begin: int,
    end: int,
    u: Doubles,
    v: Doubles,
    low: float,
    high: float,
    out: Doubles,
) -> None:
    """The x for which `centre o x` moves the eigenvalues of `u o v` towards `[low, high]`."""
    for cone in range(begin, end):
        head = scaling.first_row[cone]
        stop = scaling.first_row[cone + 1]
        _multiply(u, v, head, stop, out)
        tail = root(_tails(out, out, head, stop))
        upper = out[head] + tail
        lower = out[head] - tail
        upper = max(min(max(upper, low), high) - upper, -high)
        lower = max(min(max(lower, low), high) - lower, -high)
        out[head] = (upper + lower) / 2
        share = (upper - lower) / (2 * tail) if tail > 0 else 0.0
        for i in range(head + 1, stop):
            out[i] *= share
        _divide(scaling, cone, out)


@exported
def vectors_excess(scaling: Scaling, begin: int, end: int, v: Doubles, known: float) -> float:
    """One over the longest step from the centre along `v`, or `known` if that is more."""
    centre = scaling.centre
    for cone in range(begin, end):
        head = scaling.first_row[cone]
        stop = scaling.first_row[cone + 1]
        norm = scaling.norm[cone]
        first = (centre[head] * v[head] - _tails(centre, v, head, stop)) / norm
        along = (first + v[head]) / (norm + centre[head])
        squares = 0.0
        for i in range(head + 1, stop):
            seen = v[i] - along * centre[i]
            squares += seen * seen
        allowed = known * norm + first
        if allowed < 0 or squares > allowed * allowed:
            known = (root(squares) - first) / norm
    return known
