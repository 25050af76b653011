import os
import threading
from contextlib import nullcontext

import pytest

from polyopf.errors import InputError
from polyopf.output import check_writable, write_whole

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and /dev/fd")


def test_text_is_utf8_and_bytes_are_kept(tmp_path):
    write_whole(tmp_path / "a", "Zürich\n")
    write_whole(tmp_path / "b", b"\0\r\n")
    assert (tmp_path / "a").read_bytes() == b"Z\xc3\xbcrich\n"
    assert (tmp_path / "b").read_bytes() == b"\0\r\n"
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


def test_checking_changes_nothing(tmp_path):
    (tmp_path / "old").write_text("kept")
    check_writable(tmp_path / "old")
    check_writable(tmp_path / "new")
    assert os.listdir(tmp_path) == ["old"]
    assert (tmp_path / "old").read_text() == "kept"


@pytest.mark.parametrize("action", [check_writable, lambda path: write_whole(path, "x")])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent/out", "no folder"),
        ("file/out", "no folder"),
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("x" * 300, "too long|syntax|Invalid argument"),
        ("a\0b", "not a file name"),
    ],
)
def test_bad_paths_are_refused(tmp_path, action, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        action(f"{tmp_path}/{name}")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="No space left"):
        write_whole(tmp_path / "out", "new")
    assert os.listdir(tmp_path) == ["out"]
    assert (tmp_path / "out").read_text() == "old"


@pytest.mark.parametrize(("refusals", "kept"), [(2, "new"), (99, "old")])
def test_a_file_that_is_open_on_windows_is_waited_for(tmp_path, monkeypatch, refusals, kept):
    def replace(*paths, original=os.replace):
        if len(pauses) < refusals:
            raise PermissionError(13, "Access is denied")
        original(*paths)

    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    monkeypatch.setattr(os, "replace", replace)
    (tmp_path / "out").write_text("old")
    with pytest.raises(InputError, match="has it open") if kept == "old" else nullcontext():
        write_whole(tmp_path / "out", "new")
    assert (os.listdir(tmp_path), (tmp_path / "out").read_text()) == (["out"], kept)


@posix_only
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to("real")
    write_whole(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_whole(pipe, "through")
    reader.join(10)
    assert received == ["through"]
    assert pipe.is_fifo()


@posix_only
@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_an_open_stream_is_written_where_it_stands(tmp_path, monkeypatch, name):
    if name.startswith("/proc") and not os.path.isdir("/proc/self"):
        pytest.skip("there is no /proc")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log").write_text("earlier\n")
    with open("log", "a") as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        check_writable(name.format(log.fileno()))
        write_whole(name.format(log.fileno()), "result\n")
        log.write("later\n")
    assert (tmp_path / "log").read_text() == "earlier\nresult\nlater\n"


@posix_only
def test_a_stream_that_is_open_for_reading_is_refused(tmp_path):
    (tmp_path / "input").write_text("kept")
    with open(tmp_path / "input") as file, pytest.raises(InputError, match="cannot write"):
        check_writable(f"/dev/fd/{file.fileno()}")
    assert (tmp_path / "input").read_text() == "kept"
