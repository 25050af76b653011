from pathlib import Path

import pytest
from hypothesis import settings

from polyopf.backends import get_backend
from polyopf.deadline import Deadline

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_solver():
    """Until its kernels are compiled, the default backend hands programs to Clarabel."""
    get_backend("schur").prepare(Deadline())


@pytest.fixture
def outside():
    """Find a data file that is other people's and so is not in the repository, or skip."""

    def find(relative):
        path = Path(__file__).parents[2] / "shared" / relative
        if not path.exists():
            pytest.skip(f"{relative} is not available")
        return path

    return find


@pytest.fixture
def in_process(monkeypatch):
    """Keep every step of a search in this process, where a test can watch it."""
    monkeypatch.setattr("polyopf.workers.ENABLED", False)
