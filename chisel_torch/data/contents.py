"""Tell rows apart by what they hold, and put a table's rows in an order that its file does not decide."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from chisel_torch.columns.frames import is_hashable, kind_of, labels, numbers
from chisel_torch.columns.values import CATEGORY, IMAGE, TEXT, fold
from chisel_torch.data.batches import items_of
from chisel_torch.data.containers import SparseRows
from chisel_torch.data.covariates import Schema, media_column
from chisel_torch.data.digest import contents, digest
from chisel_torch.data.suspects import plain_numbers
from chisel_torch.designs.context import Arguments
from chisel_torch.statistics.groups import numbered


def item_groups(x: Any, name: Hashable, kind: str, rows: np.ndarray) -> np.ndarray:
    """The grouping of ``rows`` by their texts, images or other items. An empty one matches no other."""
    if isinstance(x, SparseRows):
        projected = x[rows] @ np.random.default_rng(0).random(x.shape[1])
        return numbered(np.where(projected == 0, np.nan, projected))
    items = media_column(x[[name]].take(rows), name) if isinstance(x, pd.DataFrame) else _each(x, rows)
    return numbered(np.array([_key(item, kind) for item in items], dtype=object))


def _each(x: Any, rows: np.ndarray) -> Iterator[Any]:
    """One item at a time, as all of them may not fit in memory."""
    return (items_of(x, row)[0] for row in rows[:, None])


def _key(item: Any, kind: str) -> str | bytes | None:
    if isinstance(item, str) and kind != IMAGE:
        return " ".join(item.casefold().split()) or None
    return digest(Path(item) if isinstance(item, str | os.PathLike) else contents(item))


def content_order(x: pd.DataFrame, schema: Schema, given: Arguments, unused: pd.DataFrame) -> np.ndarray:
    """The rows of a table by a hash of their values, so that sorting its file changes no random draw.

    Names of columns and of categories count only where nothing else tells two rows apart, and so do
    the outcome, the other columns that are ``given``, and the ``unused`` ones, which may name clusters.
    """
    key = np.zeros(len(x), dtype=np.uint64)
    categories = [name for name, kind in schema.kinds.items() if kind == CATEGORY]
    others = schema.kinds.keys() - set(categories)
    for names, table in plain_numbers(x.drop(columns=[*categories, *schema.media])):
        others -= set(names)
        hashed = _hashed_numbers(table.ravel()).reshape(table.shape)
        key += hash_array((hashed + hashed.sum(axis=0)).ravel()).reshape(table.shape).sum(axis=1)
    for name in others:
        hashed = _hashed(x[name], schema.kinds[name])
        key += hash_array(hashed + hashed.sum())
    by_numbers = hash_array(key + np.uint64(1))
    for name in categories:
        codes = labels(x[name])[0] + 1
        by_members = np.zeros(codes.max() + 1, dtype=np.uint64)
        np.add.at(by_members, codes, by_numbers)
        key += hash_array(by_members + hash_array(by_members).sum())[codes]
    tied = np.flatnonzero(pd.Index(key).duplicated(keep=False))
    key[tied] = hash_array(key[tied] ^ _hashed_numbers(given.y[tied]))
    # Rows that are still alike must be spread out, or the first rows would be no sample of the rest.
    tied = np.flatnonzero(pd.Index(key).duplicated(keep=False))
    by_name = np.zeros(len(tied), dtype=np.uint64)
    for column, kind in _every_column(x, schema, given, unused) if len(tied) else ():
        by_name = hash_array(by_name ^ _hashed(column.iloc[tied], kind))
    tied = tied[np.argsort(by_name, kind="stable")]
    copy = pd.Series(key[tied]).groupby(key[tied]).cumcount().to_numpy(np.uint64)
    key[tied] = hash_array(key[tied] + hash_array(copy + key.sum()))
    return np.argsort(key)


def _every_column(
    x: pd.DataFrame, schema: Schema, given: Arguments, unused: pd.DataFrame
) -> Iterator[tuple[pd.Series, str]]:
    yield from ((x[name], kind) for name, kind in schema.by_name.items())
    named = (*given.columns.items(), *given.guardrails, *given.adjusting.items())
    others = [column for _, column in unused.items() if is_hashable(column)]
    yield from ((column, kind_of(column)) for column in (*(each for _, each in named), *others))


def _hashed(column: pd.Series, kind: str) -> np.ndarray:
    if kind == IMAGE:
        cells = (
            Path(cell).name if isinstance(cell, str | os.PathLike) else _key(cell, kind) for cell in column
        )
        return hash_array(np.array(list(map(str, cells)), dtype=object))
    if kind == TEXT:
        return hash_array(np.array(media_column(column.to_frame(), column.name), dtype=object))
    if kind == CATEGORY:
        codes, names = labels(column)
        return hash_array(np.array([*map(fold, names), ""], dtype=object))[codes]
    return _hashed_numbers(numbers(column))


def _hashed_numbers(values: np.ndarray) -> np.ndarray:
    """In single precision, as formats of files differ in a number's last digits."""
    with np.errstate(over="ignore"):
        return hash_array(np.nan_to_num(values.astype(np.float32) + 0, nan=float(np.finfo(np.float32).min)))
