"""The part of MATLAB that case files use: arrays, arithmetic, indexing, ``if`` and ``for``.

Text becomes a tree (``scanner``, ``rows``, ``parser``) that ``evaluator`` walks. The only
functions are those of ``functions``, so a file can reach nothing but other cases.
"""

from polyopf.opf.files.matlab.case import read_case

__all__ = ["read_case"]
