"""From a solved relaxation to an answer: certify, extract, refine, tighten.

Import from the modules: `checker` must stay usable without loading any solver.
"""
