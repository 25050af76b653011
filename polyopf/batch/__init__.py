"""Solve many cases on a Dask cluster, into a folder that a rerun resumes."""

from polyopf.batch.folder import Outcome
from polyopf.batch.running import BatchResult, run_batch

__all__ = ["BatchResult", "Outcome", "run_batch"]
