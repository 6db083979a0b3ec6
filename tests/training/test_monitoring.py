import polars as pl
import pytest
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import fit, homes


@pytest.mark.renders
def test_tensorboard_gets_the_curves_the_figures_and_the_settings(notes):
    # A name that matplotlib would fail to parse as mathematics.
    frame = (
        homes(900).rename({"price": r"$\price$"}).with_columns(town="$^" + pl.col("town") + "_$")
    )
    logger = TensorBoardLogger("logs")
    fit(frame, r"$\price$", epochs=3, method="cir_set", group_by="town", trainer={"logger": logger})
    events = EventAccumulator(logger.log_dir).Reload()
    for curve in ("train_loss", "val_loss", "val_coverage", "val_mean_width"):
        assert len(events.Scalars(curve)) == 3
    assert f"coverage {events.Scalars('test/coverage')[0].value:.1%}" in notes.text
    assert "probably lies between" in notes.text
    assert {"threshold/step", "test/mean_pieces"} <= set(events.Tags()["scalars"])
    assert events.Histograms("calibration/scores")[0].histogram_value.num == 180
    assert sorted(events.Tags()["images"])[::3] == [
        "At a glance/1 intervals",
        "At a glance/4 coverage by group",
    ]
    assert (
        b"Intervals on validation rows"
        in events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    )
    assert b"cir_set" in b"".join(events.PluginTagToContent("hparams").values())
