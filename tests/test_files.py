import os

import pytest

from ocp_ext.files import write_atomically


def test_replaces_the_text_and_keeps_permissions_and_links(tmp_path):
    target, link = tmp_path / "state.json", tmp_path / "link.json"
    write_atomically(target, "old")
    target.chmod(0o640)
    link.symlink_to(target)
    write_atomically(str(link), "ρ = 1\n")
    assert target.read_bytes() == "ρ = 1\n".encode()
    assert target.stat().st_mode & 0o777 == 0o640
    assert link.is_symlink()


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    target = tmp_path / "state.json"
    write_atomically(target, "old")

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_atomically(target, "new")
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        write_atomically(tmp_path / "absent" / "state.json", "text")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_atomically(pipe, "text")
        assert (reader.read(), pipe.is_fifo()) == ("text", True)
