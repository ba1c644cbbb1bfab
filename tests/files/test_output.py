"""Atomic writes, and CSV that is safe to open in a spreadsheet."""

import csv
import io
import os
import stat

import numpy as np
import pandas as pd
import pytest

from wc_bayes.files.output import atomic_write, refuse_overwrite, write_csv

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permission bits")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    return path


def test_the_old_file_stays_until_the_new_one_is_whole(old):
    with atomic_write(old) as file:
        file.write(b"new")
        file.close()
        assert old.read_bytes() == b"old"
    assert old.read_bytes() == b"new"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(old, failure):
    with pytest.raises(failure), atomic_write(old) as file:
        file.write(b"half")
        raise failure
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


@posix_only
def test_a_link_and_permissions_are_kept(old):
    old.chmod(0o600)
    link = old.with_name("link")
    link.symlink_to(old)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", 0o600)


@posix_only
def test_a_pipe_is_written_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(tmp_path / "pipe") as file:
            file.write(b"new")
        assert reader.read() == b"new"


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("absent/result", "there is no folder")])
def test_a_path_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(OSError, match=message), atomic_write(tmp_path / name):
        pass


def test_an_input_is_not_overwritten_under_any_name(old):
    other_name = old.with_name("link")
    other_name.hardlink_to(old)
    for output in (old, other_name):
        with pytest.raises(ValueError, match="would overwrite the input"):
            refuse_overwrite(output, None, old)
    for output in (None, "-", old.with_name("new")):
        refuse_overwrite(output, old)
    refuse_overwrite(old, old.with_name("absent"))


@pytest.mark.parametrize("dtype", ["str", "object", "category"])
@pytest.mark.parametrize(
    ("text", "written"),
    [
        *[(text, "'" + text) for text in ("=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "＝1")],
        ("a;=1+1", "a;'=1+1"),
        ("a\r=1+1", "a\n'=1+1"),
        *[(text, text) for text in ("-1.5", "a-b", 'Zürich, "old town"')],
    ],
)
def test_text_cannot_run_as_a_formula(text, written, dtype):
    frame, file = pd.DataFrame({text: pd.Series([text], dtype=dtype)}), io.StringIO()
    write_csv(frame, file)
    assert list(csv.reader(io.StringIO(file.getvalue()))) == [[written], [written]]
    assert frame.to_dict("list") == {text: [text]}


def test_numbers_dates_and_gaps_are_written_as_they_are():
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-01-31", None]), "y": [-0.1 - 0.2, None], "z": ["é", None]})
    file = io.BytesIO()
    write_csv(frame, file, header=False)
    assert file.getvalue().decode() == "2024-01-31,-0.30000000000000004,é\n,,\n"


@posix_only
@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_an_archive_written_to_a_redirected_descriptor_is_whole(tmp_path, mode):
    with (tmp_path / "m.npz").open(mode) as redirected, atomic_write(f"/dev/fd/{redirected.fileno()}") as file:
        np.savez_compressed(file, a=np.arange(5000), b=[1])
    assert np.load(tmp_path / "m.npz")["a"].tolist() == list(range(5000))


@posix_only
def test_a_descriptor_is_shared_with_what_is_written_around_it(old):
    with old.open("wb", buffering=0) as redirected:
        redirected.write(b"one ")
        with atomic_write(f"/dev/fd/{redirected.fileno()}") as file:
            file.write(b"two ")
        redirected.write(b"three")
    assert old.read_bytes() == b"one two three"


@pytest.mark.parametrize("new", [b"n", b"much longer"])
def test_a_files_other_names_see_the_new_content(old, new):
    (link := old.with_name("link")).hardlink_to(old)
    with atomic_write(old) as file:
        file.write(new)
        file.flush()
        assert link.read_bytes() == b"old"
    assert link.read_bytes() == new and link.samefile(old) and len(list(old.parent.iterdir())) == 2


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root can make another user's file")
@pytest.mark.parametrize("may_give_away", [True, False])
def test_the_owner_and_group_are_kept(old, monkeypatch, may_give_away):
    def refuse(*_):
        raise PermissionError

    os.chown(old, 1234, 5678)
    if not may_give_away:
        monkeypatch.setattr(os, "chown", refuse)
    with atomic_write(old) as file:
        file.write(b"new")
    assert (old.read_bytes(), old.stat().st_uid, old.stat().st_gid) == (b"new", 1234, 5678)
