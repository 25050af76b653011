"""Small random problems of every kind, each built around a feasible point."""

import numpy as np

from polyopf.model import Kind, Polynomials, ProblemBuilder
from polyopf.model import monomials as mono


def random_problem(seed, kinds="real", boxed=True):
    """`kinds` is real, complex, or phase: complex with a free common phase."""
    random, builder = np.random.default_rng(seed), ProblemBuilder()
    reals, turning = {"real": (3, 0), "complex": (1, 1), "phase": (1, 2)}[kinds]
    point = np.append(random.uniform(-2, 2, reals), random.normal(size=(turning, 2)) @ [1, 1j])
    point = point if turning else point.real
    room = random.uniform(0.1, 2, (2, len(point))) + (0 if boxed else np.inf)
    nominal = point * 1.1 if random.random() < 0.3 else np.nan
    x = builder.variables(
        [f"x{i}" for i in range(len(point))],
        np.repeat([Kind.REAL, Kind.COMPLEX], [reals, turning]),
        np.append(point[:reals].real, abs(point[reals:])) - room[0],
        np.append(point[:reals].real, abs(point[reals:])) + room[1],
        nominal,
    )
    linear = builder.variables(["t"], Kind.LINEAR, -1.0, 3.0)
    point = np.append(point, 0.5)
    letters = x.monomials[:, 0]
    alphabet = np.concatenate([[0], letters, mono.conjugate_letters(letters[reals:])])
    even = random.random() < 0.3

    def polynomial(degree, real=True):
        words = np.sort(random.choice(alphabet, (8, degree)), axis=1).astype(np.int32)
        words[(mono.charges(words) != 0) & (kinds == "phase")] = 0
        words[(mono.degrees(words) % 2 == 1) & even] = 0
        values = random.normal(size=8) + (1j * random.normal(size=8) if turning else 0)
        terms = Polynomials.from_terms(1, np.zeros(8, int), words, values)
        return terms.real if real and turning else terms

    def at_point(terms):
        return terms(point).real

    builder.minimize(polynomial(random.integers(1, 5)) + linear)
    for feature in np.flatnonzero(random.random(8) < 0.5):
        p, q = polynomial(2), polynomial(random.integers(1, 4))
        if feature == 0:
            builder.minimize_squares(p + linear * random.integers(2))
        elif feature == 1:
            builder.zero(p - at_point(p), ["equality"])
        elif feature == 2:
            builder.nonnegative(q - at_point(q) + 0.1, ["inequality"])
        elif feature == 3:
            limit = Polynomials.constants(np.hypot(at_point(p), at_point(q)) + 0.1)
            builder.norm([p, q], limit, ["norm"])
        elif feature == 4:
            off = polynomial(2, real=False)
            size = abs(off(point)) + 0.1
            entries = [p - at_point(p) + size, off, off.conj(), q - at_point(q) + size]
            builder.semidefinite(Polynomials.concatenate(entries), "matrix")
        elif feature == 5:
            builder.zero((x[[0]] - point[0].real) * (x[[0]] + 1), ["two values"])
        elif feature == 6:
            ball = (x * x.conj()).summed()
            builder.nonnegative(at_point(ball) + 0.01 - ball, ["ball"])
        else:
            builder.nonnegative(linear + p - at_point(linear + p), ["linear"])
    return builder.build(), point
