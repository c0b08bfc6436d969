"""Start here if you have a Dataset and a network. It runs on a GPU if there is one, and otherwise on the CPU.

    python examples/train_gpu.py
    torchrun --nproc-per-node 4 examples/train_gpu.py --devices 4

The rows are recordings of differing length, and a simulated treatment helps those that oscillate quickly.
If the script is stopped, the same command resumes it.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import chisel_torch as ct


class Recordings(torch.utils.data.Dataset):
    """Your Dataset. It gives the covariates alone, and the same ones each time."""

    def __init__(self, is_quick):
        self.is_quick = is_quick

    def __len__(self):
        return len(self.is_quick)

    def __getitem__(self, row):
        rng = np.random.default_rng(row)
        time = np.arange(rng.integers(20, 60))
        wave = np.sin(time * (1.5 if self.is_quick[row] else 0.3) + rng.uniform(0, 7))
        return torch.tensor(wave + 0.3 * rng.standard_normal(len(time)), dtype=torch.float32)


def collate(recordings):
    lengths = torch.tensor([len(each) for each in recordings])
    return {"signal": pad_sequence(recordings, batch_first=True), "length": lengths}


class Backbone(nn.Module):
    """Your network, from a batch to (rows, features). A row's features must not depend on the padding."""

    def __init__(self):
        super().__init__()
        self.filters = nn.Conv1d(1, 16, 5, padding=2)

    def forward(self, batch):
        signal = batch["signal"]
        length = batch["length"][:, None]
        present = torch.arange(signal.shape[1], device=signal.device) < length
        return (self.filters(signal[:, None]).relu() * present[:, None]).sum(2) / length


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--devices", type=int, default=1, help="more than one train under DDP")
    parser.add_argument("--workers", type=int, default=0, help="processes that read the Dataset")
    parser.add_argument("--precision", default="bf16-mixed", help="16-mixed for a GPU that has no bfloat16")
    parser.add_argument("--out", type=Path, default=Path("runs/train_gpu"))
    given = parser.parse_args()

    rng = np.random.default_rng(0)
    is_quick = rng.random(given.rows) < 0.4
    treated = rng.integers(2, size=given.rows)
    outcome = treated * np.where(is_quick, 1.0, -1.0) + 0.5 * rng.standard_normal(given.rows)
    dataset = Recordings(is_quick)
    study = ct.Study(dataset, outcome, treatment=treated, propensity=0.5)

    torch.manual_seed(0)  # For the first weights.
    scorer = ct.scorers.NeuralScorer(
        ct.scorers.RLearner(Backbone(), lr=0.01),
        epochs=5,
        collate_fn=collate,
        num_workers=given.workers,
        hardware=ct.scorers.Hardware(
            devices=given.devices, precision=given.precision, strategy="ddp" if given.devices > 1 else "auto"
        ),
        loggers=CSVLogger(given.out, name="logs"),
    )
    result = ct.chisel(study, cutoff=0.0, scorer=scorer, checkpoint=given.out / "checkpoint")
    result.save(given.out / "result", overwrite=True)

    saved = ct.load(given.out / "result", module=Backbone(), collate_fn=collate)
    inside = saved.region.contains(dataset)
    print(result)
    print(f"The subgroup agrees with the truth on {np.mean(inside == is_quick):.0%} of rows.")
    return result


if __name__ == "__main__":
    result = main()
