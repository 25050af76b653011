"""Readers of the file formats that earlier releases wrote, and that nothing writes any more."""
