"""Find and name a slice of the data on which a model is worse."""

import inspect
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.auditing.answers import Reading
from chisel_torch.auditing.figures import figures_of
from chisel_torch.auditing.metrics import metric_named
from chisel_torch.columns.frames import holds_vectors
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import IMAGE, NUMBER, TEXT, fold
from chisel_torch.core.question import NO_CUTOFF
from chisel_torch.data.arguments import as_column
from chisel_torch.data.batches import as_array
from chisel_torch.data.covariates import Schema, normalize, table_of
from chisel_torch.data.selection import existing
from chisel_torch.data.study import Study
from chisel_torch.data.suspects import is_prose, near_copies
from chisel_torch.designs.columns import refuse
from chisel_torch.errors import ChiselWarning, InputError, warn
from chisel_torch.results.result import Result
from chisel_torch.scorers.clusters import embedding_columns
from chisel_torch.scorers.rules.topics import Topics
from chisel_torch.strategies.run import chisel

#: The arguments of a study that an audit passes on.
OF_A_STUDY = {
    *("covariates", "exclude", "categorical", "text_columns", "image_columns", "where"),
    *("cluster", "weights", "counts", "label_chance"),
}
_EMBEDDING = "embedding"


def audit(
    x: Any,
    labels: Any,
    predictions: Any,
    metric: str = "error",
    cutoff: float | None = None,
    *,
    positive: Any = None,
    threshold: float | None = None,
    proxy: Any = None,
    embeddings: Any = None,
    **options: Any,
) -> Result:
    """Certify and name a slice where a model's metric is worse than elsewhere, or than a cutoff.

    The rows must be ones that the model was not trained or tuned on.

    Args:
        x: the covariates, as for ``Study``. In a table, the next two may be names of its columns.
        labels: each row's true class, or for the word error rate its true text.
        predictions: each row's predicted class or text; its chance or logit of the positive class; or a
            score for each class.
        metric: ``"error"``, ``"accuracy"``, ``"recall"``, ``"precision"``, ``"false_positive_rate"``,
            ``"f1"`` or ``"word_error_rate"``.
        cutoff: the value that the metric must be worse than. With ``versus="rest"``, how much worse than
            elsewhere it must be.
        positive: the class that recall, precision, F1 or a single score is of, unless it is 1.
        threshold: a single score above it predicts that class. By default it is 0.5, or 0 for logits.
        proxy: a judge's label for every row, where ``labels`` are missing for all but a random part.
        embeddings: those that you have of the texts or images ``x``, (rows, features). No model is then run.
        options: the other arguments of ``chisel``; and ``cluster``, ``weights``, ``counts``,
            ``label_chance`` and those that choose a table's rows and columns, as for ``Study.from_frame``.
            By default the slice is a box, or for images or embeddings a list of topics.
    """
    if unknown := options.keys() - OF_A_STUDY - inspect.signature(chisel).parameters.keys():
        raise InputError(f"audit takes no argument {min(unknown)!r}.")
    reading = Reading(metric_named(metric), positive, threshold)
    of_study = {name: options.pop(name) for name in OF_A_STUDY & options.keys()}
    if embeddings is not None:
        x, of_study = _beside_embeddings(x, embeddings, of_study)
    study = audited_study(x, labels, predictions, proxy, reading, of_study)
    if not options.keys() & {"scorer", "shape"}:
        options |= naming_method(study) if embeddings is None else {"scorer": Topics(embeddings=_EMBEDDING)}
    return audit_of(study, reading, cutoff, options)


def audit_of(study: Study, reading: Reading, cutoff: float | None, options: Mapping[str, Any]) -> Result:
    """Search a study that ``audited_study`` made. The ``options`` go to ``chisel``."""
    metric = reading.metric
    options = {"versus": "rest" if cutoff is None else "cutoff", "direction": metric.worse, **options}
    if cutoff is not None and options["versus"] == "rest":
        cutoff = abs(cutoff) if options["direction"] == "above" else -abs(cutoff)
    result = chisel(study, NO_CUTOFF if cutoff is None else cutoff, **options)
    result.settings |= {"metric": metric.name, "figures": figures_of(result)}
    return result


def naming_method(study: Study) -> dict[str, Any]:
    """The arguments of ``chisel`` that give a slice of these covariates a name, where any can."""
    schema = study.schema
    embedded = list(embedding_columns(schema))
    if len(embedded) == len(schema.media) == 1:
        return {"scorer": Topics(embeddings=embedded[0])}
    if IMAGE in schema.media.values():
        return {"scorer": Topics()}
    has_names = (schema.is_table or schema.is_sparse or schema.media) and not embedded
    return {"shape": "box"} if has_names else {}


def audited_study(
    x: Any, labels: Any, predictions: Any, proxy: Any, reading: Reading, options: Mapping[str, Any]
) -> Study:
    """The study whose outcome is the metric. The ``options`` are among ``OF_A_STUDY``."""
    table = table_of(x)
    index = pd.RangeIndex(len(normalize(x))) if table is None else table.frame.index
    kind = TEXT if reading.metric.reads == "texts" else None
    given = {"label": labels, "prediction": predictions} | ({} if proxy is None else {"proxy": proxy})
    named = {role: _names_in(table, values, role) for role, values in given.items()}
    columns = {
        role: _read(table, named[role], kind)
        if table and named[role]
        else _as_columns(values, role, index, table)
        for role, values in given.items()
    }
    by_role = _outcome_columns(columns, reading)
    # Its shares are of rows, and so it is rows that a slice is made of.
    options = {
        **options,
        "within_clusters": options.get("cluster") is not None and options["cluster"] is not False,
    }
    if table is None:
        if of_tables := options.keys() - inspect.signature(Study).parameters.keys():
            raise InputError(f"{min(of_tables)}= needs a table with named columns as the covariates.")
        arrays = {role: each.to_numpy() for role, each in by_role.items()}
        study = Study(x, arrays.pop("outcome"), **arrays, **options)
    else:
        answers = [name for names in named.values() for name in names]
        study = _from_table(table, by_role, answers, options)
    study.outcome_name = reading.metric.name
    return study


def _names_in(table: Table | None, given: Any, role: str) -> list[Hashable]:
    """The columns that an argument names, if it does not hold the values themselves."""
    is_several = isinstance(given, list) and table is not None and 0 < len(given) != len(table)
    if not (isinstance(given, str) or (is_several and all(isinstance(each, str) for each in given))):
        return []
    if table is None:
        raise InputError(f"The {role} {given!r} is named, but the covariates have no named columns.")
    return existing(table.frame, given, role)


def _read(table: Table, names: list[Hashable], kind: str | None) -> pd.DataFrame:
    kinds = dict.fromkeys(names, kind) if kind else {}
    return table.only(names).read(names, kinds, strays="ignore").frame


def _as_columns(values: Any, role: str, index: pd.Index, table: Table | None) -> pd.DataFrame:
    """One column, or for scores by class several."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = as_array(values)
    parts = {0: values}
    if values.ndim == 2:
        parts = dict(values.items() if isinstance(values, pd.DataFrame) else enumerate(values.T))
    elif isinstance(values, pd.Series) and holds_vectors(values) and len(values) == len(index):
        return values.set_axis(index).to_frame(role)
    aligned_to = None if table is None else index
    return pd.DataFrame(
        {name: as_column(each, role, len(index), aligned_to).set_axis(index) for name, each in parts.items()}
    )


def _outcome_columns(columns: Mapping[str, pd.DataFrame], reading: Reading) -> dict[str, pd.Series]:
    """The outcome, and any denominator or proxy."""
    if columns["label"].shape[1] > 1 or holds_vectors(columns["label"].iloc[:, 0]):
        raise InputError("Each row needs one label. For one-hot labels, give the place of each row's 1.")
    labels = columns["label"].iloc[:, 0].rename("label")
    is_missing = labels.isna().to_numpy()
    if "proxy" not in columns and reading.metric.reads != "texts":
        remedy = "Leave those rows out, or give a judge's label for every row as proxy= (--proxy)."
        refuse(labels, is_missing, "is missing", remedy)
    numerator, denominator = reading.judged(labels, columns["prediction"])
    found = {"outcome": numerator, "denominator": denominator}
    if "proxy" in columns:
        if denominator is not None:
            raise InputError(
                f"The {reading.metric.name} divides by a count that needs the labels too, and so takes no "
                "proxy. Audit the labelled rows alone, or the error."
            )
        found["outcome"] = np.where(is_missing, np.nan, numerator)
        found["proxy"] = reading.judged(columns["proxy"].iloc[:, 0], columns["prediction"]).numerator
    return {role: pd.Series(values, labels.index) for role, values in found.items() if values is not None}


def _from_table(
    table: Table, by_role: dict[str, pd.Series], answers: list[Hashable], options: dict[str, Any]
) -> Study:
    """The ``answers`` are no covariates, unless they are named as such."""
    for role in ("cluster", "weights", "counts", "label_chance"):
        if role in options and np.ndim(options[role]) and len(options[role]) == len(table):
            by_role[role] = as_column(options.pop(role), role, len(table), table.frame.index)
    wanted = fold(str([options.get("where"), options.get("covariates")]))
    frame = table.frame.drop(columns=[name for name in answers if fold(name) not in wanted])
    exclude = options.get("exclude") or ()
    exclude = [name for name in ([exclude] if isinstance(exclude, str) else exclude) if name not in answers]
    if options.get("covariates") is None:
        # What the model itself wrote is part of its answer.
        exclude += [name for name in frame if name in answers or str(name).endswith(".assistant")]
    if not options.get("text_columns"):
        with_a_role = fold(str([each for name, each in options.items() if name != "covariates"]))
        candidates = existing(frame, options.get("covariates") or list(frame), "covariate")
        options["text_columns"] = [
            name
            for name in candidates
            if name not in exclude and repr(fold(name)) not in with_a_role and is_prose(frame[name])
        ]
    names = {role: f"the audit's {role}" for role in by_role}
    frame = frame.assign(**{names[role]: values.to_numpy() for role, values in by_role.items()})
    arguments: dict[str, Any] = {**options, **names, "exclude": exclude}
    table = replace(table, frame=frame)
    study = Study.from_frame(table, **arguments)
    return study if options.get("covariates") is not None else _without_other_graders(study, table, arguments)


def _without_other_graders(study: Study, table: Table, arguments: dict[str, Any]) -> Study:
    """In a log, numbers that nearly copy the outcome are another grader's, whatever their name."""
    numeric = [name for name, kind in study.schema.kinds.items() if kind == NUMBER and "::" not in str(name)]
    learned = study.design.outcome.learned(study.order)
    outcome = study.y
    if learned is not None and learned.weight is not None:
        outcome = np.where(learned.weight > 0, learned.values, np.nan)
    copies = near_copies(study.x[numeric], outcome)
    if not copies or len(copies) == len(study.schema.kinds):
        return study
    with warnings.catch_warnings(action="ignore", category=ChiselWarning):  # They have been given.
        arguments["exclude"] += list(copies)
        study = Study.from_frame(table, **arguments)
    for note in copies.values():
        study.notes.append(note)
        warn(note)
    return study


def _beside_embeddings(
    x: Any, embeddings: Any, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A table that has the texts or images, and a column of their embeddings."""
    vectors = as_array(embeddings)
    if (table := table_of(x)) is not None:
        frame = table.to_frame()
    else:
        x = normalize(x)
        kind = Schema.of(x, {}).content
        if kind not in (TEXT, IMAGE):
            raise InputError("embeddings= goes with the texts or images that they are of. Give those as x.")
        frame = pd.DataFrame({kind: list(x)})
        options = {**options, f"{kind}_columns": [kind]}
    if vectors.ndim != 2 or len(vectors) != len(frame):
        raise InputError(f"The embeddings have the shape {vectors.shape}. Give a vector for each row.")
    return frame.assign(**{_EMBEDDING: list(vectors)}), options
