"""Intervals from a network of your own: the area of a disc, from a noisy picture of it."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer, seed_everything
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from cirlight import CIRCalibration, ConformalHead, Coverage, MeanWidth, QuantileLayer, pinball_loss


def discs(count: int) -> tuple[Tensor, Tensor]:
    """(count, 1, 16, 16) pictures, and the share of each that its disc covers."""
    grid = torch.linspace(-1, 1, 16)
    radius, (row, column) = 0.1 + 0.5 * torch.rand(count), 0.6 * torch.rand(2, count, 1, 1) - 0.3
    inside = (grid[:, None] - row) ** 2 + (grid - column) ** 2 < radius[:, None, None] ** 2
    noise = torch.rand(count, 1, 1) * torch.randn(count, 16, 16)
    return (inside + noise)[:, None], torch.pi * radius**2 / 4


class Discs(LightningDataModule):
    def __init__(self) -> None:
        super().__init__()
        self.parts = random_split(TensorDataset(*discs(4000)), [2500, 500, 1000])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.parts[0], batch_size=64, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.parts[1], batch_size=500)

    def calibration_dataloader(self) -> DataLoader:
        return DataLoader(self.parts[2], batch_size=500)


class Areas(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            *(nn.Conv2d(1, 8, 3, stride=2), nn.ReLU(), nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()),
            *(nn.Flatten(), nn.Dropout(0.1)),
        )
        self.quantiles = QuantileLayer(16 * 3 * 3)
        self.head = ConformalHead(alpha=0.1)

    def forward(self, pictures: Tensor) -> Tensor:
        return self.quantiles(self.features(pictures))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return pinball_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", pinball_loss(self(batch[0]), batch[1]), sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


def main(folder: Path) -> tuple[float, float]:
    seed_everything(0)
    model, data = Areas(), Discs()
    model.quantiles.start_at(torch.stack([area for _, area in iter(data.parts[0])]))
    calibration = CIRCalibration(output=folder / "areas.ckpt")
    Trainer(max_epochs=6, callbacks=[calibration], default_root_dir=folder).fit(model, data)

    # eval() matters: the scores were made with dropout off.
    model = Areas.load_from_checkpoint(folder / "areas.ckpt", "cpu", weights_only=True).eval()
    pictures, areas = discs(2000)
    with torch.no_grad():
        bounds = model.head.interval(model(pictures))
    return float(Coverage()(bounds, areas)), float(MeanWidth()(bounds))


if __name__ == "__main__":
    coverage, width = main(Path(sys.argv[1] if sys.argv[1:] else "runs"))
    print(f"Coverage {coverage:.1%}, mean width {width:.3f}")
