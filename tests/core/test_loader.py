import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from helpers import first, frame_study, trial, trial_frame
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


@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
def test_a_lightning_trainer_sees_rows_that_are_revealed_between_epochs(package, recwarn):
    chiseler, seen = ct.Chiseler(trial()), [[], [], []]

    class Watching(package.LightningModule):
        def training_step(self, batch, index):
            seen[self.current_epoch] += batch.index.tolist()

        def on_train_epoch_end(self):
            chiseler.reveal_random(100)

        def configure_optimizers(self):
            return torch.optim.SGD([torch.zeros(1, requires_grad=True)])

    chiseler.reveal_random(100)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    package.Trainer(max_epochs=3, accelerator="cpu", **quiet).fit(
        Watching(), datamodule=chiseler.datamodule()
    )
    assert list(map(sorted, seen)) == [sorted(chiseler.revealed().index[:rows]) for rows in (100, 200, 300)]
    assert not [each for each in recwarn if "val_dataloader" in str(each.message)]
