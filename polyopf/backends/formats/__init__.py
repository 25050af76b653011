"""Conic programs and their solutions as the files that other solvers read and write."""
