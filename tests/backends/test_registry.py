import numpy as np
import pytest

from polyopf.backends import backend_names, get_backend
from polyopf.conic import ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import InputError, PolyopfError
from tests.backends.programs import program


class Careless:
    name = "careless"

    def memory(self, cones):
        return 0

    def solve(self, program, deadline, tolerance=1e-8):
        return ConicSolution(ConicStatus.SOLVED, np.array([np.nan]), np.ones(1), 0.0)


def test_auto_is_the_default_and_unknown_names_list_the_known():
    assert get_backend("auto").name == "auto"
    with pytest.raises(InputError, match="unknown backend 'mosek': choose auto, clarabel, scs"):
        get_backend("mosek")


def test_a_broken_plugin_is_named_and_harms_no_other(install):
    install({"lost": "no_such_module:Solver", "odd": "builtins:dict", "scs": "builtins:dict"})
    assert {"lost", "odd"} < set(backend_names())
    assert backend_names().count("scs") == 1
    assert get_backend("scs").name == "scs"
    with pytest.raises(InputError, match=r"'lost'.*could not be loaded: ModuleNotFoundError"):
        get_backend("lost")
    with pytest.raises(InputError, match=r"'odd'.*is not a backend"):
        get_backend("odd")


def test_a_plugins_answer_is_checked(install):
    install({"careless": "tests.backends.test_registry:Careless"})
    backend = get_backend("careless")
    solution = backend.solve(program([1], [1], [0], nonnegative=1), Deadline())
    assert (solution.status, solution.y.tolist()) == (ConicStatus.FAILED, [0])
    with pytest.raises(PolyopfError, match="careless returned y and z of shapes"):
        backend.solve(program([1], [1, 1], [0, 0], nonnegative=2), Deadline())
