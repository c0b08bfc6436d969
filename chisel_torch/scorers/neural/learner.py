"""One user's network through a run: built, trained further at each reveal, and frozen."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import nn

from chisel_torch.columns.values import IMAGE
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Batch, Rows
from chisel_torch.data.batches import is_array, to_device
from chisel_torch.data.containers import Collated
from chisel_torch.errors import InputError, ProtocolError
from chisel_torch.results.precision import evaluating, in_eval_mode, is_out_of_memory
from chisel_torch.scorers.neural.arm_heads import ArmHeads
from chisel_torch.scorers.neural.backbones import flat_features, is_transformer
from chisel_torch.scorers.neural.contrastive import Contrastive, affine_view, is_from_scratch
from chisel_torch.scorers.neural.feed import Feed, chunks
from chisel_torch.scorers.neural.heads import Direct, Head, RLearner
from chisel_torch.scorers.neural.inputs import Inputs
from chisel_torch.scorers.neural.lightning import lightning_base, own_hook
from chisel_torch.scorers.neural.network import Freezer, Network, check_effect
from chisel_torch.scorers.neural.trainer import OnlineTrainer
from chisel_torch.scorers.tuning import NETWORK
from chisel_torch.storage.modules import unwrapped, working_copy

if TYPE_CHECKING:
    from lightning_fabric import Fabric

#: A batch of a table that is only evaluated keeps no gradients, and so can be large.
_TABLE_BATCH = 4096
#: Enough rows to give lazy layers their shapes.
_SAMPLE_ROWS = 8
#: More than float32 can move an output by.
_ROUNDING = 1e-3


class Training(Protocol):
    """The settings of a ``NeuralScorer`` that say how to train."""

    module: nn.Module | None
    epochs: int
    patience: int
    batch_size: int
    augment: Callable[[Any], Any] | None
    last_layer: bool
    self_supervised: bool | None
    collate_fn: Callable[[list[Any]], Any] | None
    num_workers: int


class Learner:
    """Trains a copy of the scorer's module on inputs by this recipe, and outcomes with this centre and scale.

    Attributes:
        trained_on: how many rows were revealed when it last trained.
        has_learned: whether training has ever lowered the held-out loss.
    """

    def __init__(
        self,
        scorer: Training,
        chiseler: Chiseler,
        fabric: "Fabric",
        inputs: Inputs,
        centre: float,
        scale: float,
    ) -> None:
        self._scorer = scorer
        self._fabric = fabric
        self._is_table = chiseler.schema.is_table
        self.fits = 0
        self.trained_on = 0
        self.has_learned = False
        built = _as_lightning(scorer.module, chiseler.trial)
        self.module: Any = unwrapped(built)
        self._is_head = isinstance(self.module, Head)
        #: Whether its own output is the ranking, as there is no backbone to take features from.
        self.is_whole = not self._is_head or isinstance(self.module.last, nn.Identity)
        # A user's own training step gets the outcome as it is.
        is_standardized = self._is_head and self.module.standardize_outcome
        self.recipe = (inputs, centre, scale) if is_standardized else (inputs, 0.0, 1.0)
        rows = chiseler.revealed()[:_SAMPLE_ROWS]
        sample = to_device(inputs(rows.x), fabric.device)
        self._take_shapes(sample, len(rows))
        if isinstance(rows.x, Collated):
            self._check_batches(rows)
        contrastive = self._contrastive = self._contrastive_loss(chiseler, sample)
        self._arm_heads = None
        if not self.is_whole and self.module.automatic_optimization:
            self._arm_heads = ArmHeads.if_any(chiseler, lambda: self._width(sample), self.module.lr)
        #: Whether the backbone's features owe little or nothing to outcomes.
        self.free_features = not self.is_whole and (
            contrastive is not None
            or not any(weight.requires_grad for weight in self.module.backbone.parameters())
        )
        extras = [each for each in (self._arm_heads, contrastive) if each is not None]
        self.trainer = OnlineTrainer(built, fabric, extras)
        self._freeze = Freezer()

    def _take_shapes(self, sample: Any, count: int) -> None:
        """Run the hooks that build the module, and one batch, so that lazy layers get their sizes."""
        for name, arguments in (("prepare_data", ()), ("setup", ("fit",)), ("configure_model", ())):
            if hook := own_hook(self.module, name):
                hook(*arguments)
        self.module.to(self._fabric.device)
        try:
            with in_eval_mode([self.module]):
                effect = self.module(sample)
        except Exception as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            raise InputError(
                f"The module fails on a batch {_form(sample)}: {type(error).__name__}: {error}. "
                f"{_advice(self.module, sample)}"
            ) from error
        check_effect(effect, count)

    def _check_batches(self, rows: Rows) -> None:
        """Refuse now, and not after training, a network whose output changes with a batch's padding."""

        def effects(some: Rows) -> torch.Tensor:
            return self.module(to_device(self.recipe[0](some.x), self._fabric.device)).flatten()

        with evaluating([self.module]):
            together = effects(rows)
            alone = torch.cat([effects(rows[[k, k]])[:1] for k in range(len(rows))])
        if (alone - together).abs().max() > _ROUNDING * together.abs().max().clamp(min=1):
            raise ProtocolError(
                "The score of a row depends on the other rows in its batch, so it defines no region. If "
                "collate_fn pads, have it return the lengths or a mask too, and make the network ignore the "
                "padding."
            )

    def _contrastive_loss(self, chiseler: Chiseler, sample: Any) -> Contrastive | None:
        scorer = self._scorer
        head = self.module
        possible = not self.is_whole and head.automatic_optimization
        pixels = isinstance(sample, torch.Tensor) and sample.ndim in (3, 4)
        if scorer.self_supervised is None:
            images = pixels and (chiseler.schema.content == IMAGE or bool(self.recipe[0].image_size))
            if not (possible and images and is_from_scratch(head)):
                return None
        elif not scorer.self_supervised:
            return None
        return Contrastive(self._width(sample), scorer.augment or affine_view, head.lr)

    def _width(self, sample: Any) -> int:
        with in_eval_mode([self.module]):
            return flat_features(self.module.backbone(sample)).shape[1]

    def feed(self, chiseler: Chiseler) -> Feed:
        convert = partial(_as_batch, *self.recipe, self._is_head)
        is_collated = self._scorer.collate_fn is not None
        return Feed(
            chiseler, convert, self._fabric.device, self._scorer.num_workers, may_keep=not is_collated
        )

    def held_out(self, rows: Rows) -> np.ndarray:
        """Which revealed rows it has not trained on."""
        return (rows.folds(NETWORK.hold_out_one_in) == 0) | (np.arange(len(rows)) >= self.trained_on)

    def evaluation_parts(self, positions: np.ndarray) -> list[np.ndarray]:
        return chunks(positions, _TABLE_BATCH if self._is_table else self._scorer.batch_size)

    def train(self, chiseler: Chiseler, feed: Feed, rng: np.random.Generator) -> None:
        """Passes over the revealed rows, until the loss on the held-out ones stops falling."""
        scorer = self._scorer
        trainer = self.trainer
        fabric = self._fabric
        rows = chiseler.revealed()
        new = len(rows) - self.trained_on
        self.trained_on = len(rows)
        self.fits = self.fits + 1
        held = self.held_out(rows)
        training, judging = (np.flatnonzero(part if part.any() else ~part) for part in (~held, held))
        # A contrastive loss cannot overfit outcomes, and the layer discounts a head that does. So there is
        # nothing to stop for, and the passes follow the share of rows that are new.
        stops_early = self._contrastive is None or not scorer.last_layer
        epochs = scorer.epochs
        if not stops_early:
            epochs = min(math.ceil(2 * epochs * new / len(rows)), epochs)
        # Whole batches are shared out, so that every rank takes the same number of steps.
        steps = max(len(training) // (scorer.batch_size * fabric.world_size), 1)

        def held_out_loss() -> float:
            return chiseler.agree(trainer.validate(feed(self.evaluation_parts(judging)), self._loss))

        with trainer.fitting(epochs, steps):
            best = trainer.weights() if stops_early else None
            lowest = held_out_loss()
            waited = 0
            for _ in range(epochs):
                parts = np.array_split(rng.permutation(training), steps)
                mine = [part[fabric.global_rank % len(part) :: fabric.world_size] for part in parts]
                trainer.train(map(self._augmented, feed(mine)))
                loss = held_out_loss()
                waited = waited + 1
                self.has_learned = self.has_learned or loss < lowest
                trainer.end_epoch(loss)
                if stops_early and not loss >= lowest:
                    best = trainer.weights()
                    lowest = loss
                    waited = 0
                if chiseler.agree(trainer.view.should_stop) or (
                    stops_early and waited >= max(scorer.patience, 1)
                ):
                    break
            if best is not None and waited:
                trainer.load_weights(best)

    def _augmented(self, batch: Batch) -> Batch:
        if self._scorer.augment is not None and self._contrastive is None:
            batch.x = self._scorer.augment(batch.x)
        return batch

    def _loss(self, batch: Batch) -> torch.Tensor:
        """For a module that states no held-out loss: a head's own, or else that of the pseudo-outcomes."""
        if self._is_head and self.module.automatic_optimization:

            def step(batch: Batch) -> Any:
                return self.module.training_step(batch, 0)

            loss = self._arm_heads.loss(self.module, step, batch) if self._arm_heads else step(batch)
            if loss is not None:
                return loss["loss"] if isinstance(loss, dict) else loss
        if not self._is_head and batch.outcome is not None:
            batch = replace(batch, y=batch.outcome)
        return Direct.training_step(lambda x: self.module(x).reshape(-1), batch, 0)  # type: ignore[arg-type]

    def frozen(self, trial: bool) -> Network:
        """A copy on the host. It has features for a kernel, unless it only learned a table's outcomes."""
        contrastive = self._contrastive
        projector = None
        if self._scorer.last_layer and not self.is_whole and (self.free_features or not self._is_table):
            projector = Freezer()(contrastive.projector) if contrastive else nn.Identity()
        arm_heads = Freezer()(self._arm_heads.layer) if self._arm_heads else None
        return Network(
            self._freeze(self.module), self.recipe[0], trial, *self.recipe[1:], projector, arm_heads
        )


def _as_batch(inputs: Inputs, centre: float, scale: float, is_head: bool, rows: Rows) -> Batch:
    y = (rows.outcome - centre) / scale if is_head else rows.y
    return replace(rows.batch(inputs(rows.x)), y=torch.tensor(y, dtype=torch.float32, device="cpu"))


def _form(batch: Any) -> str:
    if isinstance(batch, Mapping):
        parts = (f"{key!r} {_form(part)}" for key, part in batch.items())
        return f"that is a dict of {', '.join(parts)}"
    return f"of shape {tuple(batch.shape)}" if is_array(batch) else f"of type {type(batch).__name__}"


def _advice(module: nn.Module, batch: Any) -> str:
    if any(each.is_floating_point() and each.dtype != torch.float32 for each in module.parameters()):
        return "Batches are float32, so pass module.float()."
    if isinstance(batch, torch.Tensor) and batch.ndim == 2:
        return (
            "Categories and missing values add columns to a table, so start with nn.LazyLinear if it has any."
        )
    if isinstance(batch, list):
        return "To pad or tokenize rows, pass NeuralScorer(module, collate_fn=...)."
    return "Its forward takes the whole batch as one argument. docs/training.md lists what a batch holds."


def _as_lightning(module: nn.Module | None, trial: bool) -> nn.Module:
    if module is None:
        return RLearner() if trial else Direct()
    twin = working_copy(module)
    # The library loads a model in eval mode, which would switch off its dropout and gradient checkpointing.
    for part in filter(is_transformer, twin.modules()):
        if not part.training and any(weight.requires_grad for weight in part.parameters()):
            part.train()
    return twin if lightning_base(module) else Direct(twin, whole=True)
