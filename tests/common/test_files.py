"""A failed write costs nothing."""

import errno
import os
import signal
from pathlib import Path

import pytest

from cirlight import InputError
from cirlight.common.files import check_output, replacing
from tests.support import python


def test_a_kill_during_the_write_leaves_the_old_file():
    Path("out").write_text("old")
    script = (
        "import os; from cirlight.common.files import replacing\n"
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


def test_an_input_is_never_the_output_under_any_name():
    Path("table.csv").write_text("rows")
    Path("link.csv").symlink_to("table.csv")
    os.link("table.csv", "hard.csv")
    for name in ("table.csv", "./link.csv", "hard.csv"):
        with pytest.raises(InputError, match="also an input"):
            check_output(name, [None, "table.csv"])


def test_a_replaced_file_keeps_its_mode_and_its_links():
    Path("out").touch(0o600)
    Path("link").symlink_to("out")
    with replacing("link") as path:
        path.write_text("new")
    assert Path("out").read_text() == "new"
    assert Path("out").stat().st_mode & 0o777 == 0o600
