import pytest


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make entry points discoverable, by writing the metadata that pip would."""

    def write(entries):
        record = tmp_path / "plugin-1.0.dist-info"
        record.mkdir()
        (record / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
        lines = [f"{name} = {target}" for name, target in entries.items()]
        (record / "entry_points.txt").write_text("\n".join(["[polyopf.backends]", *lines]))
        monkeypatch.syspath_prepend(tmp_path)

    return write
