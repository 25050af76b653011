"""pandapower nets, in memory or saved as JSON. Importing this imports pandapower."""

from polyopf.opf.files.pandapower.conversion import network_from_pandapower
from polyopf.opf.files.pandapower.saved import read_net

__all__ = ["network_from_pandapower", "read_net"]
