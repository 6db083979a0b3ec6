import os
import shlex
import signal
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from lightning.pytorch import Callback

from cirlight import CIRRegressor
from cirlight.__main__ import main
from tests.support import SMALL, homes


class Signal(Callback):
    """Sends this process a real signal in the second epoch."""

    def __init__(self, number: int):
        self.number = number

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 12 and not trainer.ckpt_path:
            os.kill(os.getpid(), self.number)


@pytest.mark.parametrize(("number", "logger"), [(signal.SIGINT, "true"), (signal.SIGTERM, "false")])
def test_an_interrupted_fit_prints_commands_that_work(number, logger, cli):
    homes(500).write_csv("my homes.csv")
    callback = f"{{class_path: {__name__}.Signal, init_args: {{number: {number.value}}}}}"
    data = ["--data.path", "my homes.csv", "--data.target", "price"]
    data += ["--trainer.logger", logger]
    result = cli("fit", *data, *SMALL, "--output", "model.ckpt", "--trainer.callbacks", callback)
    assert result.status == 128 + number
    assert not Path("model.ckpt").exists()
    resume, calibrate = (shlex.split(line)[2:] for line in result.out.splitlines()[-2:])

    assert cli(*calibrate).status == 0
    assert len(CIRRegressor.load_from_checkpoint(calibrate[-1]).head.calibration.scores) == 100
    refused = cli(*resume, "--model.dropout", 0.3)
    assert "--model.dropout is 0.3, but" in refused.err

    another_alpha = ["--trainer.max_epochs", 2, "--model.alpha", 0.2, "--output", "b.ckpt"]
    assert cli("fit", *data, "--ckpt_path", resume[-1], *another_alpha).status == 0
    assert CIRRegressor.load_from_checkpoint("b.ckpt").head.alpha == 0.2

    result = cli(*resume)
    assert result.status == 0
    assert "Warning" not in result.err
    resumed = CIRRegressor.load_from_checkpoint("model.ckpt")
    assert resumed.predict_interval(homes(2)).isfinite().all()


@pytest.mark.parametrize("redirect", [redirect_stdout, redirect_stderr])
def test_a_fit_goes_on_when_its_reader_has_left(redirect):
    homes(500).write_csv("homes.csv")
    reading, writing = os.pipe()
    os.close(reading)
    words = ["fit", "--data.path", "homes.csv", "--data.target", "price", *map(str, SMALL)]
    words += ["--trainer.logger", "false"]
    with open(writing, "w") as pipe, redirect(pipe):
        main([*words, "--trainer.enable_progress_bar", "true", "--output", "model.ckpt"])
    assert CIRRegressor.load_from_checkpoint("model.ckpt").head.alpha == 0.1
