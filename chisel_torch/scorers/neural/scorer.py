"""Any network as a scorer: the pipeline, with a user's backbone or module in it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import seeded_globals
from chisel_torch.data.covariates import Schema
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import check_usable
from chisel_torch.errors import InputError
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers.base import has_media
from chisel_torch.scorers.encoders.finetune import FineTuned
from chisel_torch.scorers.last_layer.fitted import Activations, Layer
from chisel_torch.scorers.last_layer.layer import LastLayer, NetworkFit
from chisel_torch.scorers.last_layer.screening import Screening
from chisel_torch.scorers.last_layer.table import Table
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.needs import Needs
from chisel_torch.scorers.neural.batching import Batching
from chisel_torch.scorers.neural.feed import Feed
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.neural.inputs import Inputs
from chisel_torch.scorers.neural.lightning import check_supported, lightning_base, own_hook
from chisel_torch.scorers.neural.model import PipelineModel
from chisel_torch.scorers.neural.network import Network
from chisel_torch.scorers.neural.pipeline import Pipeline
from chisel_torch.scorers.neural.usage import Usage
from chisel_torch.scorers.tuning import NETWORK
from chisel_torch.storage.modules import predicts_outcomes, unwrapped

if TYPE_CHECKING:
    from chisel_torch.scorers.neural.learner import Learner


@dataclass(eq=False)
class NeuralScorer(Pipeline):
    """Trains a copy of a network by online SGD, and solves a Bayesian last layer on top of it.

    Args:
        module: a head such as ``RLearner(backbone)``; your own LightningModule, whose ``forward`` gives the
            effect and whose ``training_step`` takes a Batch; or a plain module that gives one number a row.
            The last two are ranked by their own output. By default, an R-learner on a small perceptron.
        epochs: the most passes over the revealed rows at each fit.
        patience: stop after this many passes that do not improve the held-out loss, and keep the best.
        batch_size: the rows in a training batch.
        augment: a function applied to the input of training batches only. It makes the views, too.
        standardize: standardize a numeric table. Categories and dates are always encoded.
        image_size: the side that images are resized to; 64 for files if not given.
        max_fits: stop training the network after this many fits, which bounds the copies that a region
            keeps. The result's notes then say how many rows it missed.
        hardware: where it trains and scores.
        loggers: Lightning loggers. They get ``self.log`` calls and the held-out loss, of revealed rows only.
        last_layer: False scores by the network's own output, with no layer on top and no spread.
        self_supervised: also train a head's backbone to match two views of each revealed row. By default,
            only a convolutional backbone that is trained from scratch on images.
        collate_fn: as in a DataLoader, a function from a list of rows to the batch that the network gets. It
            must keep nothing of what it sees, and a row's score must not depend on the rest of its batch.
        num_workers: as in a DataLoader, how many processes read a Dataset. It does not change the result.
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
    last_layer: bool = True
    self_supervised: bool | None = None
    # These are not part of a checkpoint's settings, so that those of earlier releases still match.
    collate_fn: Callable[[list[Any]], Any] | None = field(default=None, repr=False)
    num_workers: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.num_workers, Integral) and self.num_workers >= 0):
            raise InputError(f"num_workers is a whole number of 0 or more, not {self.num_workers!r}.")
        if not (self.collate_fn is None or callable(self.collate_fn)):
            raise InputError(f"collate_fn is a function of a list of rows, not {self.collate_fn!r}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        if self.collate_fn is None:
            check_usable(study.x, study.schema)
            if not (self.num_workers and study.schema.form == "items"):
                return study
        if study.encoder is not None and not isinstance(study.encoder, Batching):
            raise InputError(
                "collate_fn takes the rows as they were given. Pass a study that is not encoded."
            )
        batching = Batching(self.collate_fn, self.num_workers)
        return study.source.encoded(batching, batching(study.source.x))

    def needs(self, schema: Schema, rows: int) -> Needs:
        """Training on texts or images costs so much that it gets two searches, and stops sooner."""
        return Needs(0.85, 0.4, searches=2, enough=0.85) if has_media(schema) else Needs()

    def _learning_parts(self) -> Iterable[Any]:
        return () if self.module is None else self.module.modules()

    def _unchanging_parts(self) -> Iterable[Any]:
        return [self.module, self.collate_fn]  # It trains a copy of its own.

    def start(self, chiseler: Chiseler) -> None:
        self._check(chiseler)
        self._fabric = self.hardware.to_fit(small=False).join(chiseler, loggers=self.loggers)
        self._device = self._fabric.device
        self._layer = LastLayer()
        self._chiseler = chiseler
        self._revealed = 0
        self._usage: Usage | None = None
        self._learner: Learner | None = None

    def _check(self, chiseler: Chiseler) -> None:
        """Refuse what cannot work, before any row is revealed."""
        from chisel_torch.scorers.neural.heads import Head

        if self.collate_fn is not None and not isinstance(chiseler.region.encoder, Batching):
            raise InputError("A collate_fn needs Chiseler(scorer.prepare(study)), so that cuts use it too.")
        module = unwrapped(self.module)
        is_head = module is None or (isinstance(module, Head) and not isinstance(module.last, nn.Identity))
        built_later = False
        if module is not None and lightning_base(module):
            check_supported(module)
            built_later = bool(own_hook(module, "setup") or own_hook(module, "configure_model"))
        if (
            module is not None
            and not built_later
            and not any(weight.requires_grad for weight in module.parameters())
        ):
            raise InputError("The module has no weight to train. Pass it as scorers.FixedScorer(module).")
        if chiseler.ratio and not is_head and not predicts_outcomes(module):
            raise InputError("A risk ratio needs a network that models both arms. Use a head such as TARNet.")
        if self.self_supervised and not (is_head and (module is None or module.automatic_optimization)):
            raise InputError(
                "self_supervised needs a backbone under a head, as in scorers.RLearner(backbone)."
            )
        schema = chiseler.schema
        pixels = (
            self.image_size
            or len(schema.shape) in (2, 3)
            or "image" in (schema.content, *schema.kinds.values())
        )
        if self.self_supervised and self.augment is None and not pixels:
            raise InputError(
                "Only images have views by default. Give augment=, a function that makes a random view."
            )

    def update(self, chiseler: Chiseler) -> Model:
        if self.last_layer:
            return super().update(chiseler)
        network = self._train(chiseler)[0].frozen(chiseler.trial)
        return PipelineModel(network, None, None, NETWORK.fewest_rows_for_own, self._fabric.device)

    def _learn(
        self, chiseler: Chiseler, positions: np.ndarray, table: Table, screening: Screening
    ) -> tuple[Network, NetworkFit]:
        learner, feed = self._train(chiseler)
        model = PipelineModel(network := learner.frozen(chiseler.trial), None, device=self._fabric.device)
        with evaluating():
            resident = model.resident()[0]
            parts = [
                resident.activations(batch.x, len(batch))
                for batch in feed(learner.evaluation_parts(positions))
            ]
        activations = Activations.joined(parts)
        if not all(part.isfinite().all() for part in activations if part is not None):
            raise InputError(
                "The network's output is not finite for some rows. Make it handle missing and extreme "
                "covariates."
            )
        return network, NetworkFit(
            activations, learner.held_out(chiseler.revealed())[positions], learner.free_features
        )

    def _train(self, chiseler: Chiseler) -> tuple["Learner", Feed]:
        rng = chiseler.rng("network")
        self._revealed = len(chiseler.revealed())
        with seeded_globals(rng):
            learner = self._learner = self._fitting_learner(chiseler)
            feed = learner.feed(chiseler)
            if not self.max_fits or learner.fits < self.max_fits:
                learner.train(chiseler, feed, rng)
        return learner, feed

    def _judge_network(self, layer: Layer, table: Table, fit: NetworkFit) -> None:
        if not self._keeps_its_ranking():
            self._usage = Usage.of(layer, table.z, fit.activations)

    def fit_facts(self) -> dict[str, Any]:
        if self._learner is None:
            return {}
        usage = self._usage or Usage(1.0, 1.0)
        return {
            "network_share": usage.share,
            "network_idle": usage.is_idle(self._learner.has_learned) or None,
        }

    def finish(self) -> None:
        if self._learner is not None:
            self._learner.trainer.teardown()
            self._learner.trainer.release()
            self._learner = None

    def memory_advice(self) -> str:
        return f"Lower NeuralScorer's batch_size from {self.batch_size}."

    def fit_notes(self) -> list[str]:
        if self._learner is None or self._learner.trained_on >= self._revealed:
            return []
        return [
            f"With max_fits={self.max_fits}, the network trained on only the first "
            f"{self._learner.trained_on:,} of {self._revealed:,} revealed rows."
        ]

    def _fitting_learner(self, chiseler: Chiseler) -> "Learner":
        """The present learner; or a new one at first, and while a small table still gains columns."""
        from chisel_torch.scorers.neural.learner import Learner

        rows = chiseler.revealed()
        learner = self._learner
        before = learner and learner.recipe[0].tabulator
        if learner and (before is None or learner.trained_on >= NETWORK.fewest_rows_for_own):
            return learner
        candidates = Inputs.candidates(
            rows, chiseler.schema, self.standardize, self._image_size(), self._reads_by_position()
        )
        moments = float(rows.outcome.mean()), float(rows.outcome.std()) or 1.0
        failures = []
        for inputs in candidates:
            if (
                learner
                and before
                and set(inputs.tabulator.names if inputs.tabulator else ()) <= set(before.names)
            ):
                return learner
            try:
                new = Learner(self, chiseler, self._fabric, inputs, *moments)
            except InputError as error:
                if learner:
                    return learner
                failures.append(error)
            else:
                if learner:
                    learner.trainer.release()
                return new
        raise failures[0]

    def _image_size(self) -> int | None:
        """The size that was asked for, or else that of a pretrained encoder which is fine-tuned."""
        parts = () if self.module is None else self.module.modules()
        sizes = (part.encoder.size for part in parts if isinstance(part, FineTuned))
        is_frame = self._chiseler.schema.form == "frame"
        return self.image_size or (next(filter(None, sizes), None) if is_frame else None)

    def _reads_by_position(self) -> bool:
        """Whether the user's code may count on the order of the columns. A blank linear layer cannot."""
        from chisel_torch.scorers.neural.heads import Head

        first = self.module.backbone if type(self.module).__module__ == Head.__module__ else self.module  # type: ignore[union-attr]
        while type(first) is nn.Sequential:
            first = next((layer for layer in first if type(layer) is not nn.Flatten), None)
        return self.augment is not None or not (first is None or type(first) is nn.LazyLinear)

    def _keeps_its_ranking(self) -> bool:
        return self._learner is not None and self._learner.is_whole

    def _rows_wanted(self, chiseler: Chiseler, table: Table) -> int:
        if not chiseler.schema.is_table:
            return NETWORK.rows_for_features
        return max(
            super()._rows_wanted(chiseler, table), NETWORK.fewest_rows_for_own * self._keeps_its_ranking()
        )

    def _network_state(self) -> Any:
        learner = self._learner
        return learner and {
            "recipe": learner.recipe,
            "trainer": learner.trainer.state(),
            "counts": (learner.fits, learner.trained_on),
            "has_learned": learner.has_learned,
            "usage": self._usage and list(self._usage),
        }

    def _load_network(self, state: Any) -> None:
        from chisel_torch.scorers.neural.learner import Learner

        if state:
            with seeded_globals(self._chiseler.rng("network")):
                self._learner = Learner(self, self._chiseler, self._fabric, *state["recipe"])
            self._learner.trainer.load_state(state["trainer"])
            self._learner.fits, self._learner.trained_on = state["counts"]
            self._learner.has_learned = state.get("has_learned", True)
            self._usage = state.get("usage") and Usage(*state["usage"])
