import io
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from cirlight import ConformalHead
from cirlight.common.batch import RowInfo
from cirlight.conformal import edge_blocks
from cirlight.conformal.families import METHODS
from cirlight.conformal.families.family import bracket, locate
from cirlight.errors import CirlightWarning, InputError

every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture
def edges():
    return torch.randn(300, 21).sort().values


@pytest.fixture
def y():
    return torch.randn(300)


@every_method
def test_forms_of_input_agree(method, edges, y):
    edges = edges.half().float()
    y = (2 * y).round()
    expected = ConformalHead(method=method).calibrate(edges, y).interval(edges)
    read_only = edges.numpy().copy()
    read_only.flags.writeable = False
    for form, targets in [
        (edges.half(), y.long()[:, None]),
        (edges[:, torch.randperm(21)], y.double()),
        (edges.numpy()[:, ::-1], y.tolist()),
        (read_only, y.numpy().astype(np.int16)),
        (edges.T.contiguous().T.requires_grad_(), y),
    ]:
        head = ConformalHead(method=method).calibrate(form, targets)
        assert torch.equal(head.interval(form), expected)


@every_method
def test_blocks_do_not_change_the_result(method, edges, y, monkeypatch):
    def run():
        groups = torch.arange(300) % 4
        return ConformalHead(method=method).calibrate(edges, y, groups=groups)(edges, 0.2, groups)

    expected = run()
    monkeypatch.setattr(edge_blocks, "CPU_BLOCK", 21 * 7)
    assert torch.equal(run(), expected)


@pytest.mark.parametrize("column", [0, 5, -1])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("row", [0, 17, 299])
def test_edges_that_are_not_finite_are_refused(edges, y, row, column, value):
    head = ConformalHead().calibrate(edges, y)
    edges[row, column] = value
    for call in (head.interval, lambda e: head.calibrate(e, y)):
        with pytest.raises(InputError, match=f"edges must be finite, got .* in row {row}"):
            call(edges)


def test_mistakes_are_named(edges, y):
    head = ConformalHead()
    with pytest.raises(InputError, match="not calibrated"):
        head.interval(edges)
    with pytest.raises(InputError, match=r"y must be finite, got NaN in row 3"):
        head.calibrate(edges, y.index_fill(0, torch.tensor(3), torch.nan))
    with pytest.raises(InputError, match=r"\(300,\) or \(300, 1\), got \(5,\)"):
        head.calibrate(edges, y[:5])
    with pytest.raises(InputError, match=r"\(rows, 21\), as at calibration"):
        head.calibrate(edges, y).interval(edges[:, 1:])
    with pytest.raises(InputError, match="without groups"):
        head.interval(edges, groups=torch.zeros(300))
    with pytest.raises(InputError, match="integer labels"):
        head.calibrate(edges, y, groups=y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, "miscoverage"),
        ({"alpha": 95}, r"for 95% coverage use alpha=0.05"),
        ({"alpha": float("nan")}, "between 0 and 1"),
        ({"method": "chr"}, "one of cir, cir"),
        ({"rate": -1}, "rate must"),
        ({"confidence": 95}, "confidence must"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ConformalHead(**settings)


def test_alpha_is_the_decimal_that_was_typed():
    assert ConformalHead(np.float32(0.18)).alpha == ConformalHead(torch.tensor(0.18)).alpha == 0.18
    with pytest.warns(CirlightWarning, match=r"For 90% coverage use alpha=0.1\."):
        ConformalHead(0.9)


@every_method
def test_too_few_rows_give_infinite_bounds(method, edges, y):
    head = ConformalHead(method=method).calibrate(edges[:8], y[:8])
    with pytest.warns(CirlightWarning, match="needs at least 9 calibration rows"):
        assert head.interval(edges[:1]).tolist() == [[-torch.inf, torch.inf]]
    assert head.interval(edges, 0.2).isfinite().all()
    assert head.interval(edges[:0], 0.2).shape == (0, 2)


def test_only_calibration_moves_the_anchor(edges, y):
    head = ConformalHead(0.1).calibrate(edges, y)
    fresh = ConformalHead(0.5).calibrate(edges, y)
    looked_up = head.interval(edges, 0.5)
    assert not torch.equal(looked_up, fresh.interval(edges))
    head.alpha = 0.5
    assert torch.equal(head.interval(edges), looked_up)
    assert torch.equal(ConformalHead().calibrate(edges, y, 0.5)(edges), fresh.interval(edges))


def test_cqr_is_the_textbook_rule(edges, y):
    scores = torch.maximum(edges[:, 1] - y, y - edges[:, 19])
    expected = edges[:, [1, 19]] + scores.sort().values[270] * torch.tensor([-1, 1])
    torch.testing.assert_close(ConformalHead(method="cqr").calibrate(edges, y)(edges), expected)


def test_ties_and_atoms_do_not_blow_up_a_set():
    even = torch.arange(101.0).expand(1000, -1)
    y = torch.cat([torch.arange(970.0) % 50, torch.full((30,), 1e6)])
    assert ConformalHead(method="cir_set").calibrate(even, y).sets(even)[0].tolist() == [[0, 46]]


def test_small_and_new_groups_are_calibrated_together(edges, y):
    groups = (torch.arange(300) // 5).masked_fill(torch.arange(300) >= 40, 99)
    head = ConformalHead().calibrate(edges, y, groups=groups)
    together = ConformalHead().calibrate(edges[:40], y[:40]).interval(edges)
    with pytest.warns(CirlightWarning, match="'1', '77'.*needs 9.*covered as a whole"):
        small = head.interval(edges, groups=1 + 76 * (torch.arange(300) % 2))
    assert small[1::2].equal(together[1::2])
    # Its own rows gave it a threshold at a greater alpha, which it must not fall below.
    alone = ConformalHead().calibrate(edges[5:10], y[5:10]).interval(edges, alpha=0.17)
    wider = torch.where(alone.diff() > together.diff(), alone, together)
    assert small[::2].equal(wider[::2])
    with pytest.warns(CirlightWarning, match="got none"):
        assert head.interval(edges).equal(ConformalHead().calibrate(edges, y).interval(edges))


def test_groups_too_small_even_together_get_the_widest_threshold(edges, y):
    groups = (torch.arange(300) % 3).masked_fill(torch.arange(300) < 5, 9)
    head = ConformalHead().calibrate(edges, y, groups=groups)
    with pytest.warns(CirlightWarning, match="Even together"):
        widest = head.interval(edges, groups=torch.full((300,), 9)).diff()
    assert widest.isfinite().all()
    for label in range(3):
        assert (head.interval(edges, groups=torch.full((300,), label)).diff() <= widest).all()


@pytest.mark.parametrize(
    "computed", [1 - 0.9, 1 - np.float32(0.9), 1 - torch.tensor(0.9), 0.3 - 0.2]
)
def test_a_computed_alpha_is_the_typed_one(computed, edges, y):
    typed = ConformalHead(0.1).calibrate(edges[:9], y[:9])
    assert ConformalHead(computed).calibrate(edges[:9], y[:9]).interval(edges).equal(typed(edges))
    assert typed.interval(edges, computed).equal(typed(edges))


@every_method
def test_state_survives_saving_and_casting(method, edges, y):
    groups = torch.arange(300) % 2
    with torch.inference_mode():
        head = ConformalHead(0.2, method, 0.5, 0.9).calibrate(edges, y, groups=groups)
    file = io.BytesIO()
    other = ConformalHead()
    torch.save({key: value.clone() for key, value in head.state_dict().items()}, file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other.half()(edges, groups=groups), head(edges, groups=groups))
    other.load_state_dict(ConformalHead().state_dict())
    assert not other.calibrated


@every_method
@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5])
def test_kernel_assumes_no_device(method, alpha, edges, y):
    head = ConformalHead(method=method).calibrate(edges, y)
    meta = edges.to("meta")
    assert head.interval(meta, alpha).device.type == "meta"
    scores = head.calibration.family.score(meta, locate(meta, *bracket(y.double(), meta)))
    assert {part.device.type for part in scores} == {"meta"}
    threshold = head.calibration.threshold(alpha, None)
    with FakeTensorMode():
        fake = torch.empty(7, 21, device="meta")
        assert head.calibration.family.bounds(fake, threshold).shape == (7, 2)


@every_method
def test_an_exported_graph_gives_the_same_bounds(method, edges, y):
    """The groups' thresholds lie on both sides of the anchor, and past the outer edges."""
    groups = torch.arange(300) % 3
    y = y * torch.tensor([0.3, 1, 3])[groups]
    head = ConformalHead(0.2, method).calibrate(edges, y, groups=groups)
    calibration = head.calibration
    threshold = calibration.threshold(0.2, None, RowInfo(group=groups))

    class Bounds(torch.nn.Module):
        def forward(self, edges):
            return calibration.apply(edges, threshold, sets=False)

    expected = head.interval(edges, groups=groups)
    assert torch.export.export(Bounds(), (edges,)).module()(edges).equal(expected)


@every_method
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_agrees_with_the_cpu(method, edges, y):
    bounds = ConformalHead(method=method).calibrate(edges.cuda(), y).interval(edges.cuda())
    assert bounds.is_cuda
    expected = ConformalHead(method=method).calibrate(edges, y).interval(edges)
    torch.testing.assert_close(bounds.cpu(), expected)


def test_the_head_imports_only_torch():
    code = "import sys; from cirlight import ConformalHead; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"lightning", "polars", "torchmetrics", "matplotlib"}
