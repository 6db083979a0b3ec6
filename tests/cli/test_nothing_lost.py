"""A command keeps its inputs and the work of another command, and a fit can be taken up again."""

import os
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import Logger

from cirlight import CIRRegressor, InputError
from cirlight.model.interval_model import IntervalModel
from tests.support import fit, homes

QUICK = ["--data.rows", 200, "--trainer.accelerator", "cpu", "--trainer.max_epochs", 1]


@pytest.mark.parametrize("flag", ["--config", "--trainer"])
def test_a_config_is_an_input(flag, cli):
    Path("c.yaml").write_text("trainer: {max_epochs: 1}" if flag == "--config" else "max_epochs: 1")
    assert "also an input" in cli("fit", flag, "c.yaml", "--output", "file://c.yaml").err


def test_the_callback_keeps_the_table():
    homes(100).write_csv("homes.csv")
    with pytest.raises(InputError, match="also an input"):
        fit("homes.csv", "price", output=Path("homes.csv").resolve().as_uri())


@pytest.mark.parametrize("path", ["m.ckpt", "memory://updates/m.ckpt"])
def test_an_update_that_was_overtaken_writes_nothing(path, model, cli, monkeypatch):
    model.save(path)
    homes(20, seed=4).write_csv("late.csv")
    words = ["update", "--ckpt_path", path, "--data.path", "late.csv", "--output", path]

    def let_another_finish_first(self, reader):
        monkeypatch.setattr(IntervalModel, "update", update)
        model.update(homes(20, seed=5)).save(path)
        update(self, reader)

    update = IntervalModel.update
    monkeypatch.setattr(IntervalModel, "update", let_another_finish_first)
    overtaken = cli(*words)
    assert overtaken.status == 1
    assert f"Another process changed {path}" in overtaken.err
    assert cli(*words).status == 0
    both = model.update("late.csv").state_dict()
    torch.testing.assert_close(CIRRegressor.load_from_checkpoint(path).state_dict(), both)


def test_a_fit_resumes_with_the_config_that_it_printed_or_logged(cli):
    """With no logger, the log goes to the working folder, where the given config is."""
    printed = cli("fit", *QUICK, "--trainer.logger", "false", "--print_config").out
    Path("config.yaml").write_text(printed)
    assert cli("fit", "--config", "config.yaml", "--model.hidden_size", 8).status == 0
    assert Path("config.yaml").read_text() == printed
    [unfinished] = Path("checkpoints").iterdir()
    for config in ("config-1.yaml", "config.yaml"):
        words = [
            "--config",
            config,
            "--trainer.max_epochs",
            2,
            "--trainer.default_root_dir",
            "more",
        ]
        result = cli("fit", "--ckpt_path", unfinished, *words)
        assert result.status == 0, result.err
        assert f"ckpt_path: {unfinished}" in Path("more/config.yaml").read_text()
        assert CIRRegressor.load_from_checkpoint("more/calibrated.ckpt").hparams.hidden_size == 8


class Remote(Logger):
    """It has no `log_dir`."""

    name = "remote"
    version = "1"

    def __init__(self, folder: str | None = None):
        self._folder = folder

    @property
    def save_dir(self):
        return self._folder

    def log_metrics(self, *_, **__):
        pass

    log_hyperparams = log_metrics


@pytest.mark.parametrize("folder", ["store", None])
def test_fit_says_where_the_checkpoint_is_with_any_logger(folder, cli):
    logger = f"{{class_path: {__name__}.Remote, init_args: {{folder: {folder or 'null'}}}}}"
    result = cli("fit", *QUICK, "--model.recipe", "paper", "--trainer.logger", logger)
    path = Path(folder or "", "calibrated.ckpt")
    assert f"Checkpoint:   {path}\n" in result.out
    assert {"calibrated.ckpt", "config.yaml"} <= set(os.listdir(path.parent))
