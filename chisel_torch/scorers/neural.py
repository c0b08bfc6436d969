"""Any network as a scorer, warm-started across reveals and stopped early on held-out revealed rows."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import evaluating
from chisel_torch.core.randomness import seeded_globals
from chisel_torch.core.rows import Batch, Rows, to_device
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Model, Prediction, Scorer
from chisel_torch.scorers.hardware import Hardware
from chisel_torch.scorers.inputs import Inputs

_HOLD_OUT_ONE_IN = 5
_LARGE_BYTES, _COPIES_OF_LARGE = 4_000_000, 4


@dataclass(frozen=True)
class NetworkModel(Model):
    """A network whose outputs are ``(outcome - centre) / scale``. A cut freezes its own copy of it."""

    network: nn.Module
    inputs: Inputs
    trial: bool
    centre: float
    scale: float

    # On fewer rows, early stopping often keeps weights that are close to random.
    rows_wanted = 200

    def predict(self, x: Any) -> Prediction:
        network: Any = self.network
        x = to_device(self.inputs(x), next(network.parameters()).device)
        with evaluating([network]):
            effect = network(x).float().reshape(-1).cpu().numpy() * self.scale
            arms = (
                network.outcomes(x).float().cpu().numpy()
                if self.trial and hasattr(network, "outcomes")
                else None
            )
        return Prediction(
            effect + (0.0 if self.trial else self.centre),
            None,
            None if arms is None else arms * self.scale + self.centre,
        )


@dataclass(eq=False)
class NeuralScorer(Scorer):
    """Trains a copy of a network by online SGD. Weights and optimizer state carry over between reveals.

    Args:
        module: a head such as ``RLearner(backbone)``; your own LightningModule, whose ``forward`` gives the
            effect and whose ``training_step`` takes a Batch; or a plain module that gives one number a row.
            By default, an R-learner on a small perceptron.
        epochs: the most passes over the revealed rows at each fit.
        patience: stop after this many passes that do not improve the held-out loss, and keep the best.
        augment: a function applied to the input of training batches only.
        standardize: standardize a numeric table. Categories and dates are always encoded.
        image_size: the side that images are resized to; 64 for files if not given.
        max_fits: stop training after this many fits, which bounds the copies that a region keeps. By
            default 4 for more than 4 MB of trained weights, and otherwise no limit.
        loggers: Lightning loggers. They get ``self.log`` calls and the held-out loss, of revealed rows only.
    """

    module: nn.Module | None = None
    epochs: int = 20
    patience: int = 3
    batch_size: int = 64
    augment: Callable[[Any], Any] | None = None
    standardize: bool = True
    image_size: int | None = None
    max_fits: int | None = None
    hardware: Hardware = field(default_factory=Hardware)
    loggers: Any = field(default=None, repr=False)

    def start(self, chiseler: Chiseler) -> None:
        self._fabric = self.hardware.join(chiseler, loggers=self.loggers)
        self._chiseler, self._fits = chiseler, 0
        self._model: NetworkModel | None = None

    def update(self, chiseler: Chiseler) -> Model:
        rows, rng = chiseler.revealed(), chiseler.rng("network")
        with seeded_globals(rng):
            if self._model is None:
                inputs = Inputs.fit(rows, chiseler.schema, self.standardize, self.image_size)
                self._build(inputs, float(rows.y.mean()), float(rows.y.std()) or 1.0)
            assert self._model is not None
            if self._fits < self._most_fits():
                self._train(rows, rng)
                self._fits += 1
        return self._model

    def _build(self, inputs: Inputs, centre: float, scale: float) -> None:
        from pytorch_lightning import LightningModule

        from chisel_torch.scorers.heads import Direct, Head, RLearner
        from chisel_torch.scorers.training import OnlineTrainer

        chiseler, module = self._chiseler, copy.deepcopy(self.module)
        if module is None:
            module = RLearner() if chiseler.trial else Direct()
        elif not isinstance(module, LightningModule):
            module = Direct(module, whole=True)
        if not isinstance(module, Head):
            centre, scale = 0.0, 1.0  # A user's own training step gets the outcome as it is.
        sample = inputs(chiseler.revealed()[:2].x)
        try:
            with evaluating([module]):
                module.cpu()(sample)  # Lazy layers take their shapes.
        except RuntimeError as error:
            raise InputError(
                f"The module fails on a batch of shape {tuple(getattr(sample, 'shape', ()))}: {error}. "
                "Categories and missing values add columns to a table, so start with nn.LazyLinear if it "
                "has any."
            ) from error
        if not any(weight.requires_grad for weight in module.parameters()):
            raise InputError("The module has no weight to train. Pass it as scorers.FixedScorer(module).")
        self._trainer = OnlineTrainer(module.train(), self._fabric)
        # The model shares the weights, but not the link to Fabric and the optimizers, which a cut would copy.
        view = copy.copy(module)
        view._fabric, view._fabric_optimizers = None, []
        self._model = NetworkModel(view, inputs, chiseler.trial, centre, scale)

    def _most_fits(self) -> float:
        size = sum(weight.nbytes for weight in self._trainer.module.parameters() if weight.requires_grad)
        return self.max_fits or (_COPIES_OF_LARGE if size > _LARGE_BYTES else math.inf)

    def _train(self, rows: Rows, rng: np.random.Generator) -> None:
        trainer, fabric = self._trainer, self._fabric
        held = rows.folds(_HOLD_OUT_ONE_IN) == 0
        held_out, training = (rows[held], rows[~held]) if 0 < held.sum() < len(rows) else (rows, rows)
        training_batches, held_out_batches = self._source(training), self._source(held_out)
        best, lowest, waited = trainer.state(), self._loss(held_out_batches, len(held_out)), 0
        for _ in range(self.epochs):
            order = rng.permutation(len(training))
            # Whole batches are shared out, so that every rank takes the same number of steps.
            parts = np.array_split(order, max(len(order) // (self.batch_size * fabric.world_size), 1))
            trainer.train(
                self._augmented(training_batches(part[fabric.global_rank % len(part) :: fabric.world_size]))
                for part in parts
            )
            loss = self._loss(held_out_batches, len(held_out))
            trainer.end_epoch(loss)
            fabric.log("held_out_loss", loss, trainer.steps)
            waited += 1
            if loss < lowest:
                best, lowest, waited = trainer.state(), loss, 0
            elif waited >= self.patience:
                break
        trainer.load_state(best | {"steps": trainer.steps})
        if fabric.world_size > 1:
            for buffer in trainer.module.buffers():
                buffer.copy_(fabric.broadcast(buffer.cpu()))
        for logger in fabric.loggers:
            logger.save()

    def _source(self, rows: Rows) -> Callable[[np.ndarray], Batch]:
        """A function from positions to a batch. A table is converted once; anything else is read lazily."""
        model, device = self._model, self._fabric.device
        assert model is not None

        def convert(some: Rows) -> Batch:
            batch = some.batch(model.inputs(some.x))
            batch.y = torch.tensor((some.y - model.centre) / model.scale, dtype=torch.float32)
            return batch.to(device)

        if not self._chiseler.schema.is_table:
            return lambda positions: convert(rows[positions])
        parts: list[Any] = list(vars(convert(rows)).values())

        def gather(positions: np.ndarray) -> Batch:
            index = torch.from_numpy(positions).to(device)
            taken: list[Any] = [part if part is None else part.index_select(0, index) for part in parts]
            return Batch(*taken)

        return gather

    def _augmented(self, batch: Batch) -> Batch:
        if self.augment is not None:
            batch.x = self.augment(batch.x)
        return batch

    def _loss(self, source: Callable[[np.ndarray], Batch], count: int) -> float:
        """The held-out loss, as rank 0 sees it."""
        size = 4096 if self._chiseler.schema.is_table else self.batch_size
        return self._chiseler.agree(
            sum(self._losses(source, np.array_split(np.arange(count), -(-count // size)))) / count
        )

    def _losses(self, source: Callable[[np.ndarray], Batch], parts: list[np.ndarray]) -> Iterator[float]:
        from pytorch_lightning import LightningModule

        from chisel_torch.scorers.heads import Direct, Head

        module: Any = self._trainer.module
        with evaluating([module]):
            for part in parts:
                batch = source(part)
                if type(module).validation_step is not LightningModule.validation_step:
                    loss = module.validation_step(batch, 0)
                else:
                    loss = module.training_step(batch, 0) if isinstance(module, Head) else None
                if loss is None:
                    loss = Direct.training_step(lambda x: module(x).reshape(-1), batch, 0)  # type: ignore[arg-type]
                yield float(loss["loss"] if isinstance(loss, dict) else loss) * len(part)

    def state(self) -> Any:
        model = self._model
        return model and {
            "recipe": (model.inputs, model.centre, model.scale),
            "trainer": self._trainer.state(),
            "fits": self._fits,
        }

    def load_state(self, state: Any) -> None:
        if state:
            with seeded_globals(self._chiseler.rng("network")):
                self._build(*state["recipe"])
            self._trainer.load_state(state["trainer"])
            self._fits = state["fits"]
