"""The only views of the data that a scorer or a strategy gets: revealed rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Dataset, Sampler

from chisel_torch.data.covariates import Selection, as_tensor, take, to_device
from chisel_torch.data.study import Study


@dataclass
class Batch:
    """Revealed rows as tensors. ``treatment`` and ``propensity`` are None with one arm.

    Attributes:
        x: float32 if numeric; otherwise a DataFrame, a dict of tensors, or a list of texts or images.
        index: each row's position in the study.
    """

    x: Any
    y: torch.Tensor
    treatment: torch.Tensor | None
    propensity: torch.Tensor | None
    index: torch.Tensor

    def __len__(self) -> int:
        return len(self.y)

    def to(self, device: Any, **options: Any) -> "Batch":
        return Batch(*(to_device(part, device, **options) for part in vars(self).values()))

    def pin_memory(self) -> "Batch":
        return Batch(*tree_map_only(torch.Tensor, lambda part: part.pin_memory(), list(vars(self).values())))


class Rows:
    """Revealed rows in the order of their reveal, as arrays. Covariates are read only when asked for.

    Attributes:
        index: each row's position in the study.
        unit: each row's cluster, or its index where there are no clusters.
        at_random: whether the row was revealed at random, rather than cut.
    """

    def __init__(self, study: Study, index: np.ndarray, at_random: np.ndarray) -> None:
        self._study = study
        self.index, self.at_random, self.is_table = index, at_random, study.schema.is_table
        self.y: np.ndarray = study.y[index]
        self.treatment = None if study.treatment is None else study.treatment[index]
        self.propensity = None if study.propensity is None else study.propensity[index]
        self.unit: np.ndarray = index if study.cluster is None else study.cluster[index]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, positions: Any) -> "Rows":
        return Rows(self._study, self.index[positions], self.at_random[positions])

    @cached_property
    def x(self) -> Any:
        """The covariates, in the form that the study was given."""
        return take(self._study.x, self.index)

    @property
    def lazy_x(self) -> Any:
        """The same, for ``take``: images and texts are read only as they are taken."""
        return self.x if self.is_table else Selection(self._study.x, self.index)

    def folds(self, count: int) -> np.ndarray:
        """Each row's fold, which is the same for a whole cluster and at every later reveal."""
        return (self.unit * 2654435761 >> 13) % count

    def batch(self, x: Any = None) -> Batch:
        """These rows as tensors, with ``x`` in place of their covariates if it is given."""
        x = as_tensor(self.x) if x is None else x
        y, treatment, propensity = (as_tensor(part) for part in (self.y, self.treatment, self.propensity))
        return Batch(x, y, treatment, propensity, torch.tensor(self.index))


class RevealedRows(Dataset[Batch]):
    """Position ``i`` is the ``i``-th row revealed, so no position leads to a masked row."""

    def __init__(self, study: Study, log: torch.Tensor, transform: Callable[[Rows], Any]) -> None:
        self._study, self._log, self._transform = study, log, transform

    def __len__(self) -> int:
        return int(self._log[0])

    def __getitem__(self, position: int) -> Batch:
        row = self._rows([position]).batch()
        x = _first(row.x)
        arm, chance = (None if part is None else part[0] for part in (row.treatment, row.propensity))
        return Batch(x, row.y[0], arm, chance, row.index[0])

    def __getitems__(self, positions: Sequence[int]) -> Any:
        return self._transform(self._rows(positions))

    def _rows(self, positions: Sequence[int]) -> Rows:
        index = self._log.numpy()[1 : len(self) + 1][np.asarray(positions, dtype=int)]
        return Rows(self._study, index, np.zeros(len(index), dtype=bool))


def _first(x: Any) -> Any:
    if isinstance(x, dict):
        return {key: _first(value) for key, value in x.items()}
    return x.iloc[0] if hasattr(x, "iloc") else x[0]


class _GrowingSampler(Sampler[int]):
    """Unlike torch's RandomSampler, it may start with no rows."""

    def __init__(self, rows: RevealedRows, rng: np.random.Generator | None) -> None:
        self._rows, self._rng = rows, rng

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)) if self._rng is None else self._rng.permutation(len(self)).tolist())


def _whole(batch: Any) -> Batch:
    return batch


def masking_loader(
    rows: RevealedRows, batch_size: int, shuffle: bool, rng: np.random.Generator, **options: Any
) -> DataLoader[Batch]:
    """A DataLoader that fetches each batch in one call, and draws from no global generator."""
    options.setdefault("generator", torch.Generator().manual_seed(int(rng.integers(2**62))))
    options.setdefault("collate_fn", _whole)
    if "batch_sampler" in options:
        return DataLoader(rows, **options)
    return DataLoader(rows, batch_size, sampler=_GrowingSampler(rows, rng if shuffle else None), **options)
