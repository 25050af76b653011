"""Ways in and out for networks: case files, known names, PYPOWER dicts and pandapower."""

from polyopf.opf.files.load import load_network

__all__ = ["load_network"]
