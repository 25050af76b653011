"""PSS/E's ``.raw`` power flow files, versions 30 to 35."""

from polyopf.opf.files.psse.conversion import network_from_raw

__all__ = ["network_from_raw"]
