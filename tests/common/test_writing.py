"""A failed write costs nothing, and neither does a second writer."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from cirlight import InputError
from cirlight.common.files import check_output
from cirlight.common.writing import Snapshot, replacing
from tests.support import python


def test_a_kill_during_the_write_leaves_the_old_file():
    Path("out").write_text("old")
    script = (
        "import os; from cirlight.common.writing import replacing\n"
        "with replacing('out') as path: path.write_text('half'); os.kill(os.getpid(), 9)"
    )
    assert python("-c", script).status == -signal.SIGKILL
    assert Path("out").read_text() == "old"


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.ckpt"])
def test_a_full_disk_leaves_the_old_file(output, cli, trained):
    resource = pytest.importorskip("resource")
    Path(output).write_text("old")
    command = "calibrate" if output == "out.ckpt" else "predict"
    words = ["--ckpt_path", trained / "model.ckpt", "--data.path", trained / "new.csv"]
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, hard_limit))
    try:
        result = cli(command, *words, "--output", output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft_limit, hard_limit))
    assert result.status == 1
    assert result.err.startswith(f"Error: Cannot write {output}")
    assert os.listdir() == [output]
    assert Path(output).read_text() == "old"


def test_an_unwritable_folder_is_refused(monkeypatch):
    def refuse(*_, **__):  # permissions do not bind root, who may be running this
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(InputError, match="Cannot write out: Permission denied"):
        check_output("out")


def test_a_replaced_file_keeps_its_mode_and_its_links():
    Path("out").touch(0o600)
    Path("link").symlink_to("out")
    with replacing("link") as path:
        path.write_text("new")
    assert Path("out").read_text() == "new"
    assert Path("out").stat().st_mode & 0o777 == 0o600


def write(path, text, seen=None):
    with replacing(path, seen) as partial:
        partial.write_text(text)


@pytest.fixture
def url(tmp_path):
    """It holds an old file, in a folder whose name looks like a pattern."""
    url = f"memory://{tmp_path.name}/run[1]/out"
    write(url, "old")
    return url


def stored_beside(url):
    system, path = fsspec.url_to_fs(url)
    names = system.ls(path.removesuffix("/out"), detail=False)
    return {name.rpartition("/")[2]: system.cat_file(name) for name in names}


def breaking_off(system, source, target):
    system.pipe_file(target, b"n")
    raise RuntimeError("Connection lost")


def refusing(error):
    def method(*_):
        raise error

    return method


@pytest.mark.parametrize(
    ("step", "failure"), [("put_file", breaking_off), ("cp_file", refusing(PermissionError()))]
)
def test_a_failed_upload_leaves_only_the_old_file(step, failure, url, monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, step, failure)
    with pytest.raises(InputError, match="Cannot write memory://.*is untouched"):
        write(url, "new")
    assert stored_beside(url) == {"out": b"old"}


def test_a_store_that_damages_the_old_file_keeps_the_new_one_and_says_so(url, monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "cp_file", breaking_off)
    with pytest.raises(InputError, match="Connection lost. It may be incomplete") as raised:
        write(url, "new")
    [whole] = [name for name, content in stored_beside(url).items() if content == b"new"]
    assert whole in str(raised.value)


@pytest.mark.parametrize(
    "methods", [{}, {"cp_file": refusing(NotImplementedError())}, {"mv": lambda *_: None}]
)
def test_a_url_is_replaced_whatever_the_store_can_do(methods, url, monkeypatch):
    for name, method in methods.items():
        monkeypatch.setattr(MemoryFileSystem, name, method)
    write(f"simplecache::{url}", "new")
    assert stored_beside(url) == {"out": b"new"}


def test_of_writers_that_read_the_same_file_only_one_succeeds():
    Path("out").write_text("old")
    seen = Snapshot.of("out")
    with ThreadPoolExecutor(8) as pool:
        writers = {text: pool.submit(write, "out", text, seen) for text in "abcdefgh"}
    [winner] = [text for text, writer in writers.items() if writer.exception() is None]
    assert (Path("out").read_text(), os.listdir()) == (winner, ["out"])


HOLDING_THE_LOCK = """
import os
from cirlight.common.writing import Snapshot, replacing

os.replace = lambda *_: input("holding\\n")
with replacing("out", Snapshot.of("out")):
    pass
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such lock")
def test_a_writer_waits_for_the_lock_until_its_holder_is_killed():
    Path("out").write_text("old")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", HOLDING_THE_LOCK]
    with ThreadPoolExecutor() as pool, subprocess.Popen(command, **pipes) as holder:
        assert holder.stdout.readline() == b"holding\n"
        writer = pool.submit(write, "out", "new", Snapshot.of("out"))
        with pytest.raises(TimeoutError):
            writer.result(timeout=0.1)
        holder.kill()
        writer.result()
    assert Path("out").read_text() == "new"
