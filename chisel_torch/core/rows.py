"""The only views of the data that a scorer or a strategy gets: revealed rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Dataset, Sampler

from chisel_torch.core.outcome import OutcomeValues, clusters_of, folds_of
from chisel_torch.data.batches import Selection, as_tensor, take, to_device, unchanged
from chisel_torch.data.study import Study


@dataclass
class Batch:
    """Revealed rows as tensors. Each part is None where the study has no such thing.

    Attributes:
        x: float32 if numeric; otherwise a DataFrame, a dict of tensors, or a list of texts or images.
        y: the outcome, or the follow-up time.
        treatment: 1 in any treated arm, and 0 in control.
        propensity: the chance of treatment.
        index: each row's position in the study.
        weight: the survey weight, times any denominator. With a proxy, it is less where there is no label.
        event: 1 where the follow-up time ended in the event, and 0 where it was censored.
        outcome: the number to learn from, where that is not ``y``. With ``event``, it is the outcome at the
            horizon, estimated for censored rows too.
        arm: with ``choose_arm``, 0 for control, and from 1 up in the order of ``Chiseler.arms``.
        extras: the columns that any other part of the design shows, by name.
    """

    x: Any
    y: torch.Tensor
    treatment: torch.Tensor | None
    propensity: torch.Tensor | None
    index: torch.Tensor
    weight: torch.Tensor | None = None
    event: torch.Tensor | None = None
    outcome: torch.Tensor | None = None
    arm: torch.Tensor | None = None
    extras: dict[str, torch.Tensor] | None = None

    def __len__(self) -> int:
        return len(self.y)

    def to(self, device: Any, **options: Any) -> "Batch":
        """The batch on ``device``. The ``options`` go to ``Tensor.to``."""
        return Batch(*(to_device(part, device, **options) for part in vars(self).values()))

    def pin_memory(self) -> "Batch":
        """The batch in pinned memory, as a DataLoader asks for."""
        return Batch(
            *tree_map_only(
                torch.Tensor,
                lambda part: part.pin_memory() if part.is_cpu else part,
                list(vars(self).values()),
            )
        )


class Rows:
    """Revealed rows in the order of their reveal, as arrays. Covariates are read only when asked for.

    ``y``, ``treatment``, ``propensity``, ``weight``, ``event``, ``arm`` and ``extras`` are as in ``Batch``.

    Attributes:
        index: each row's position in the study.
        unit: each row's cluster, or its index where there are no clusters.
        at_random: whether the row was revealed at random, rather than cut.
        population_weight: ``weight``, without what a denominator or a proxy makes of it.
    """

    #: An earlier release's pickle has none.
    _weights: Callable[[], np.ndarray | None] | None = None

    def __init__(
        self,
        study: Study,
        index: np.ndarray,
        at_random: np.ndarray,
        outcomes: Callable[[], np.ndarray],
        chosen: np.ndarray | None = None,
        weights: Callable[[], np.ndarray | None] | None = None,
    ) -> None:
        self._weights = weights
        self._study = study
        self._outcomes = outcomes
        self._chosen = chosen
        self.index = index
        self.at_random = at_random
        self.is_table = study.schema.is_table
        design = study.design
        contrast = design.contrast(index, chosen)
        self.y: np.ndarray = design.outcome.y[index]
        self.unit: np.ndarray = clusters_of(study, index)
        self.treatment = contrast.treatment
        self.propensity = contrast.propensity
        self.population_weight = contrast.weight if contrast.weighted else None
        self.extras = design.revealed(index)
        self.event = self.extras.pop("event", None)
        self.arm = self.extras.pop("arm", None)
        self._as_recorded = design.outcome.as_recorded and not design.adjustment.adjusts

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, positions: Any) -> "Rows":
        chosen = None if self._chosen is None else self._chosen[positions]
        return Rows(
            self._study,
            self.index[positions],
            self.at_random[positions],
            self._outcomes,
            chosen,
            self._weights,
        )

    @cached_property
    def outcome(self) -> np.ndarray:
        """What to learn from: ``y``, or what the design makes of it, such as the outcome at a horizon."""
        return self.y if self._as_recorded else self._outcomes()[self.index]

    @cached_property
    def weight(self) -> np.ndarray | None:
        """What each row counts for in a fit, or None if all count equally."""
        further = None if self._as_recorded or self._weights is None else self._weights()
        if further is None:
            return self.population_weight
        return further[self.index] * (1.0 if self.population_weight is None else self.population_weight)

    def contrast(self, arm: int | np.ndarray) -> "Rows":
        """With ``choose_arm``, these rows as a trial of one ``arm``, or of one for each row, against control.

        Rows that were in neither have a weight of 0.
        """
        return Rows(
            self._study,
            self.index,
            self.at_random,
            self._outcomes,
            np.broadcast_to(arm, len(self)),
            self._weights,
        )

    @cached_property
    def x(self) -> Any:
        """The covariates, in the form that the study was given."""
        return take(self._study.x, self.index)

    @property
    def source_x(self) -> Any:
        """The covariates as they were before any encoding, such as the texts behind embeddings."""
        return take(self._study.source.x, self.index)

    @property
    def lazy_x(self) -> Any:
        """The same, for ``take``: images and texts are read only as they are taken."""
        return self.x if self.is_table else Selection(self._study.x, self.index)

    def folds(self, count: int) -> np.ndarray:
        """Each row's fold out of ``count``: the same for a whole cluster, and at every later reveal."""
        return folds_of(self._study, self.index, count)

    def batch(self, x: Any = None) -> Batch:
        """These rows as tensors, with ``x`` in place of their covariates if it is given."""
        return Batch(
            x=as_tensor(self.x) if x is None else x,
            y=as_tensor(self.y),
            treatment=as_tensor(self.treatment),
            propensity=as_tensor(self.propensity),
            index=torch.tensor(self.index, device="cpu"),
            weight=as_tensor(self.weight),
            event=as_tensor(self.event),
            outcome=None if self._as_recorded else as_tensor(self.outcome),
            arm=None if self.arm is None else torch.tensor(self.arm, device="cpu"),
            extras=as_tensor(self.extras) or None,
        )


def rows_among(
    revealed: np.ndarray, study: Study, outcome: OutcomeValues, index: np.ndarray, at_random: np.ndarray
) -> Rows:
    """Some of the ``revealed`` rows, whose outcomes and weights are made from all of those."""
    weights = partial(outcome.weights_to_fit, revealed)
    return Rows(study, index, at_random, partial(outcome.to_fit, revealed), None, weights)


class RevealedRows(Dataset[Batch]):
    """Position ``i`` is the ``i``-th row revealed, so no position leads to a masked row."""

    def __init__(
        self, study: Study, outcome: OutcomeValues, log: torch.Tensor, transform: Callable[[Rows], Any]
    ) -> None:
        self._study = study
        self._outcome = outcome
        self._log = log
        self._transform = transform

    def __len__(self) -> int:
        return int(self._log[0])

    def __getitem__(self, position: int) -> Batch:
        return Batch(*map(_first, vars(self._rows([position]).batch()).values()))

    def __getitems__(self, positions: Sequence[int]) -> Any:
        return self._transform(self._rows(positions))

    def _rows(self, positions: Sequence[int]) -> Rows:
        revealed = self._log.numpy()[1 : len(self) + 1]
        index = revealed[np.asarray(positions, dtype=int)]
        at_random = np.zeros(len(index), dtype=bool)
        return rows_among(revealed, self._study, self._outcome, index, at_random)


def _first(x: Any) -> Any:
    if isinstance(x, dict):
        return {key: _first(value) for key, value in x.items()}
    if isinstance(x, pd.DataFrame):
        return x.iloc[0]
    return None if x is None else x[0]


class _GrowingSampler(Sampler[int]):
    """Unlike torch's RandomSampler, it may start with no rows."""

    def __init__(self, rows: RevealedRows, rng: np.random.Generator | None) -> None:
        self._rows = rows
        self._rng = rng

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)) if self._rng is None else self._rng.permutation(len(self)).tolist())


def masking_loader(
    rows: RevealedRows, batch_size: int, shuffle: bool, rng: np.random.Generator, **options: Any
) -> DataLoader[Batch]:
    """A DataLoader that fetches each batch in one call, and draws from no global generator."""
    options.setdefault("generator", torch.Generator().manual_seed(int(rng.integers(2**62))))
    options.setdefault("collate_fn", unchanged)
    if "batch_sampler" in options:
        return DataLoader(rows, **options)
    return DataLoader(rows, batch_size, sampler=_GrowingSampler(rows, rng if shuffle else None), **options)
