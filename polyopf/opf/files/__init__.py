"""Ways in and out for networks: case files, known names, PYPOWER dicts and pandapower."""

from polyopf.opf.files.load import load_network
from polyopf.opf.files.save import check_save_path, save_case
from polyopf.opf.files.solved import solved_network

__all__ = ["check_save_path", "load_network", "save_case", "solved_network"]
