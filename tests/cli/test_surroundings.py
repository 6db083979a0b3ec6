"""The device that a command picks, the job that it runs in, and the process that calls it."""

import platform
from pathlib import Path

import pytest
import torch
from lightning.fabric.accelerators import CUDAAccelerator, MPSAccelerator

from cirlight import InputError
from cirlight.cli import cluster, device

ONE_DEVICE = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "strategy": "auto"}


@pytest.fixture
def on_new(trained):
    return ["--ckpt_path", trained / "model.ckpt", "--data.path", trained / "new.csv"]


@pytest.fixture
def slurm_job(monkeypatch):
    """As `sbatch --ntasks=4` leaves it for its script."""
    job = {"NTASKS": 4, "JOB_ID": 7, "JOB_NAME": "job.sh", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


@pytest.mark.parametrize(
    "words",
    [
        "predict --output o.csv",
        "predict --output o.csv --trainer.devices auto",
        "calibrate --output o.ckpt",
    ],
)
def test_one_process_runs_in_a_slurm_job_and_names_its_device(words, slurm_job, on_new, cli):
    result = cli(*words.split(), *on_new)
    assert (result.status, result.err) == (0, "")
    assert result.out.count("Device: ") == 1


@pytest.mark.parametrize("several", [{"devices": 4}, {"num_nodes": 4}])
def test_several_processes_are_left_to_slurm(several, slurm_job, monkeypatch):
    settings = {**ONE_DEVICE, "plugins": None, **several}
    with pytest.raises(InputError, match="need --ntasks-per-node"):
        cluster.plugins(settings)
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", str(settings["devices"]))
    assert cluster.plugins(settings) == []


def test_torchrun_decides_inside_a_job(slurm_job, monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "1")
    assert cluster.plugins({**ONE_DEVICE, "plugins": None, "devices": 2}) == []


@pytest.mark.parametrize(
    ("processor", "disable_mps", "gpus", "expected"),
    [("arm", "0", 0, "mps"), ("arm", "1", 0, "cpu"), ("i386", "0", 0, "cpu"), ("", "0", 2, "cuda")],
)
def test_a_plain_predict_picks_as_lightning_does(
    processor, disable_mps, gpus, expected, monkeypatch
):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(platform, "processor", lambda: processor)
    monkeypatch.setenv("DISABLE_MPS", disable_mps)
    assert device.automatic().type == expected
    # Lightning remembers its first answer about MPS.
    assert MPSAccelerator.is_available.__wrapped__() == (expected == "mps")
    assert CUDAAccelerator.is_available() == (expected == "cuda")


def test_a_plain_predict_leaves_the_generator_and_the_default_dtype_alone(on_new, cli):
    cli("predict", *on_new, "--output", "usual.csv")
    generator = torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        cli("predict", *on_new, "--output", "guest.csv")
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.get_rng_state().equal(generator)
    assert Path("guest.csv").read_text() == Path("usual.csv").read_text()
