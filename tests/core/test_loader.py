import pytest
import torch
from helpers import first, frame_study, trial, trial_frame
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

import chisel_torch as ct


@pytest.mark.parametrize("options", [{}, {"num_workers": 1}, {"num_workers": 1, "persistent_workers": True}])
def test_the_loader_grows_and_yields_revealed_rows_only(options):
    study = trial()
    chiseler = ct.Chiseler(study)
    loader = chiseler.dataloader(16, **options)
    assert isinstance(loader, DataLoader) and list(loader) == []
    for reveal in (lambda: chiseler.reveal_random(40), lambda: chiseler.shrink(first, 25)):
        reveal()
        index = torch.cat([batch.index for batch in loader])
        assert sorted(index.tolist()) == sorted(chiseler.revealed().index)
    batch = next(iter(loader))
    for name in ("x", "y", "treatment", "propensity"):
        assert torch.equal(getattr(batch, name), torch.tensor(getattr(study, name)[batch.index]).float())


def test_no_position_leads_to_a_masked_row():
    chiseler = ct.Chiseler(frame_study(trial_frame()))
    chiseler.reveal_random(10)
    rows = chiseler.dataloader().dataset
    assert {int(rows[i].index) for i in range(-10, 10)} == set(chiseler.revealed().index)
    for position in (10, -11, 599):
        with pytest.raises(IndexError):
            rows[position]


def test_a_lightning_trainer_sees_the_same_rows():
    seen = []

    class Watching(ct.scorers.RLearner):
        def training_step(self, batch, index):
            seen.extend(batch.index.tolist())
            return super().training_step(batch, index)

    chiseler, module = ct.Chiseler(trial()), Watching()
    chiseler.reveal_random(100)
    module(torch.zeros(1, 4))
    trainer = Trainer(
        max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
    )
    trainer.fit(module, datamodule=chiseler.datamodule())
    assert sorted(seen) == sorted(chiseler.revealed().index)
