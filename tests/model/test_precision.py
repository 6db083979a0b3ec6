"""Matrix products are exact while a model predicts, and the user's setting comes back."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
import torch

from cirlight.model.precision import BACKENDS, full_precision

CPU = torch.device("cpu")
WAYS = {
    "overall": lambda: torch.set_float32_matmul_precision("medium"),
    "allowed": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "backend": lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
    "inherited": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


def precisions():
    return [backend.fp32_precision for backend in BACKENDS]


@pytest.fixture(autouse=True)
def _defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *BACKENDS):
        backend.fp32_precision = "none"


@pytest.mark.parametrize("way", WAYS)
def test_the_network_runs_with_exact_products(way, model, trained):
    seen = []
    model.network.register_forward_pre_hook(lambda *_: seen.append(precisions()))
    WAYS[way]()
    before = precisions()
    model.predict_interval(trained / "new.csv")
    assert seen == [["ieee", "ieee"]]
    assert precisions() == before


def test_an_inherited_setting_stays_inherited_after_an_error():
    WAYS["inherited"]()
    with pytest.raises(ZeroDivisionError), full_precision(CPU):
        _ = 1 / 0
    torch.backends.fp32_precision = "ieee"
    assert precisions() == ["ieee", "ieee"]


def test_the_last_thread_to_leave_puts_the_setting_back():
    entered = Event()
    first_left = Event()

    def second():
        with full_precision(CPU):
            entered.set()
            first_left.wait(60)
            return precisions()

    WAYS["overall"]()
    with ThreadPoolExecutor(1) as pool:
        with full_precision(CPU):
            seen = pool.submit(second)
            entered.wait(60)
        first_left.set()
    assert seen.result() == ["ieee", "ieee"]
    assert torch.get_float32_matmul_precision() == "medium"
    assert precisions() == ["tf32", "bf16"]
