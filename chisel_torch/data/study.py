"""A study: covariates, and a design that says what was measured and how treatment was assigned."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, listed
from chisel_torch.data import checks, repairs
from chisel_torch.data.arguments import read_arguments, read_covariates
from chisel_torch.data.contents import content_order
from chisel_torch.data.counts import expanded
from chisel_torch.data.covariates import Schema
from chisel_torch.data.digest import fingerprint
from chisel_torch.data.from_frame import select
from chisel_torch.data.remote import EngineStudy, is_in_an_engine
from chisel_torch.data.view import CovariateView
from chisel_torch.designs.assignments.policy import Choice, Policy
from chisel_torch.designs.columns import name_of
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.design import Design
from chisel_torch.designs.made_up import made_up
from chisel_torch.designs.outcomes.follow_up import FollowUp
from chisel_torch.designs.outcomes.survival import Survival
from chisel_torch.designs.part import Part
from chisel_torch.designs.reading import read_design
from chisel_torch.designs.sampling.weights import SurveyWeights
from chisel_torch.display import card
from chisel_torch.errors import DesignError, InputError, refuse_all, warn
from chisel_torch.statistics.groups import numbered


class Study:
    """The data of one question.

    Args:
        x: an array, a tensor, a sparse matrix, a DataFrame, a list of texts or images, a dict of tensors,
            or a map-style Dataset.
        y: the outcome, one number a row. With ``event``, the follow-up time.
        treatment: 0 or 1 a row; with ``choose_arm``, 0 for control and any other label for a treated arm.
            Leave it out to ask where the mean of ``y`` is high.
        propensity: the chance of treatment by design: a number, a value a row, a mapping from arm to
            probability, or ``"constant"`` for the observed shares (within each stratum). If treatment was
            not randomized: ``"estimate"``, or a scikit-learn classifier to estimate it by.
        strata: the block within which each row was randomized.
        cluster: each row's cluster, or a list of the columns of ``x`` that together name it. Whole clusters
            are then revealed, cut and tested. By default, dependent rows are found from the data. False
            says that all rows are independent, although texts or keys repeat.
        text_columns: the columns of a DataFrame that hold free text.
        image_columns: the columns of a DataFrame that hold images, or the paths of their files.
        weights: how much of the population each row stands for, as in a survey.
        event: 1 where the follow-up time ended in the event, and 0 where it was censored. False says that
            ``y`` is not censored, although a column looks like an event flag.
        event_level: the code of the event, where it is not 1 or yes.
        horizon: the time at which arms are compared. It is required with ``event``.
        measure: ``"survival"``, the chance of being free of the event at the horizon, or ``"rmst"``, the
            mean time free of it until then.
        choose_arm: give each row its best treated arm, and test that policy against control.
        scale: ``"relative"`` for an effect as a share of the control mean. A cutoff of 0.05 is then 5% more.
        cap: a highest value for the outcome, fixed in advance. The claim is then about the capped outcome.
        within_clusters: look for a subgroup of rows, and not of whole clusters.
        adjust: covariates that only lower the noise, and never enter the region: names of columns of ``x``,
            or a table or an array of their own.
        guardrails: limits such as ``"nausea < 0.02"`` on the effects on other outcomes, which the region must
            keep too. Each names a column of ``x``; or pass a dict from each limit to its values.
        real: values such as -999 that are true measurements, although they look like codes for missing ones.
        denominator: the claim is then about the total of ``y`` over the total of this, which may be 0 in some
            rows. With 1, it is over the number of rows, which the arm may change.
        counts: how many identical rows each one stands for. The study has all of those.
        proxy: a cheap outcome for every row, such as a language model's judgement. ``y`` is then NaN where a
            row was not drawn for a true label, and the claim is still about ``y``.
        label_chance: with a proxy, each row's chance of being drawn, unless that was the same for all.

    Attributes:
        design: all but the covariates, as parts. Attributes such as ``y`` and ``weights`` are views of it.
        source: the study as it was given, if this one is encoded; otherwise itself.
        encoder: the function from the covariates of ``source`` to these, if this study is encoded.
        confounders: for observational data with texts or images, a study of their embeddings; else None.
        cluster_specs: the records of the columns that name the clusters.
        notes: what was dropped or repaired on the way in, and what looks odd, in plain words.
        order: the rows in the order that random draws go by.
    """

    design: Design
    source: "Study"
    encoder: Callable[[Any], pd.DataFrame] | None
    cluster_specs: dict[Hashable, ColumnSpec]
    notes: list[str]
    order: np.ndarray
    confounders: "Study | None" = None

    def __init__(
        self,
        x: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        *,
        strata: Any = None,
        cluster: Any = None,
        text_columns: Sequence[Hashable] = (),
        image_columns: Sequence[Hashable] = (),
        weights: Any = None,
        event: Any = None,
        event_level: Any = None,
        horizon: float | None = None,
        measure: str = "survival",
        choose_arm: bool = False,
        scale: str = "difference",
        cap: float | None = None,
        within_clusters: bool = False,
        adjust: Any = (),
        guardrails: str | Sequence[str] | Mapping[str, Any] = (),
        real: float | Sequence[float] = (),
        denominator: Any = None,
        counts: Any = None,
        proxy: Any = None,
        label_chance: Any = None,
    ) -> None:
        # Each part of the design picks its own arguments from these, by name.
        options = {**locals(), "outcome": y, "self": None}
        self._read(x, options, Table.of(x).specs if isinstance(x, pd.DataFrame) else {}, None)

    def _read(
        self,
        x: Any,
        options: Mapping[str, Any],
        read: Mapping[Hashable, ColumnSpec],
        unused: pd.DataFrame | None,
    ) -> None:
        """Check and take the arguments. Only a study of a whole table has ``unused`` columns, if none."""
        by_content = unused is not None
        unused = pd.DataFrame() if unused is None else unused
        self.outcome_name = str(name_of(options["outcome"]) or "the outcome")
        x, given, unused = expanded(*read_arguments(x, options), unused)
        self.design = read_design(given)
        self.x, self.schema = read_covariates(x, options, read)
        self.cluster_specs = _cluster_specs(self.cluster_name, read, self.schema)
        self.source = self
        self.encoder = None
        real = np.ravel(np.asarray(options["real"], dtype=float)).tolist()
        checks.refuse_missing_codes({self.outcome_name: given.y} | self.design.guardrails.by_name(), real)
        tables = [(self.x, self.schema)]
        if self.design.adjustment.adjusts:
            adjusting = self.design.adjustment.columns
            tables.append((adjusting, Schema.of(adjusting, {})))
        for table, schema in tables:
            checks.check_covariates(table, schema, self.design)
        if options.get("covariates") is None:
            checks.refuse_numbered_by_outcome(self.x, self.schema, self.design)
        self.order = np.arange(len(self))
        self._content_order = content_order(self.x, self.schema, given, unused) if by_content else self.order

        self.x, self.schema, withheld = repairs.withhold_labels(self.x, self.schema, self.design)
        given, added = repairs.leave_out_added_rows(self.x, self.schema, self.design, given)
        if added:
            self.design = read_design(given)
        self.design, linked = repairs.link_dependent_rows(
            self.design, given, self._view(unused), self._content_order
        )
        self.design, grouped = repairs.adjust_for_groups(self.design, self._view(unused))
        self.notes = [*withheld, *added, *linked, *grouped]
        # The design's own checks come first, as they name every column that tells the arm, however coded.
        self._check_parts(self.design.parts, unused, given)
        for table, schema in tables:
            checks.refuse_copies(table, schema, {"treatment": self.design.assignment.treatment})
        self._warn(checks.remarks(self.x, self.schema, real))

    def _check_parts(self, parts: Sequence[Part], unused: pd.DataFrame, given: Arguments | None) -> None:
        context = replace(self.design.context(self._view(unused), self.outcome_name), given=given)
        for part in parts:
            refuse_all(part.doubts(context), DesignError)
        self.notes = [*self.notes, *(sentence for part in parts for sentence in part.statements())]
        self._warn(remark for part in parts for remark in part.remarks(context))

    def _warn(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.notes.append(note)
            warn(note)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        outcome: Hashable,
        treatment: Hashable | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        propensity: Any = None,
        covariates: Sequence[Hashable] | None = None,
        strata: Hashable | None = None,
        cluster: Hashable | list[Hashable] | None = None,
        text_columns: Sequence[Hashable] = (),
        image_columns: Sequence[Hashable] = (),
        missing_outcome: str = "refuse",
        weights: Hashable | None = None,
        event: Hashable | None = None,
        event_level: Any = None,
        horizon: float | None = None,
        measure: str = "survival",
        choose_arm: bool = False,
        outcome_level: Any = None,
        where: str | Sequence[str] = (),
        scale: str = "difference",
        cap: float | None = None,
        within_clusters: bool = False,
        adjust: Sequence[Hashable] = (),
        guardrails: str | Sequence[str] = (),
        after_treatment: Sequence[Hashable] = (),
        real: float | Sequence[float] = (),
        exclude: Sequence[Hashable] = (),
        categorical: Sequence[Hashable] = (),
        denominator: Hashable | None = None,
        counts: Hashable | None = None,
        proxy: Hashable | None = None,
        label_chance: Hashable | None = None,
        key: Hashable | None = None,
    ) -> "Study":
        """A study from the columns of one table. The order of its rows changes no result of ``chisel``.

        Args:
            frame: a table of pandas, polars, Arrow, Hugging Face or Ibis.
            outcome: the column of outcomes or, with ``event``, of follow-up times.
            treatment: the column of arms. Leave it out to ask where the mean outcome is high.
            treated: the treated arm's label, or a list of labels. Not needed for 0 and 1.
            control: the control arm's label. Rows of any other arm are left out.
            propensity: as for ``Study``, or the name of a column.
            covariates: by default, every column with no other role, apart from identifiers and small blocks.
            strata: the column of blocks within which rows were randomized.
            cluster: the column of clusters, or a list of columns that together name them; or False, as for
                ``Study``.
            text_columns: the columns that hold free text.
            image_columns: the columns that hold paths of image files.
            missing_outcome: ``"drop"`` leaves out the rows whose outcome is missing. For a binary outcome,
                ``"worst"`` keeps them, each with the value that counts against the claim.
            weights: the column of survey weights.
            event: the column that says whether each time ended in the event; or False, as for ``Study``.
            event_level: the code or label of the event, where it is not 1 or yes.
            horizon: the time at which arms are compared.
            measure: ``"survival"`` or ``"rmst"``, as for ``Study``.
            choose_arm: give each row the best of the treated arms, rather than pool them.
            outcome_level: for an outcome of labels, the one that counts as 1, or a list of them. Where it is
                the only label, blanks count as 0.
            where: conditions that a row must meet, such as ``"site != south"``, ``"age >= 18"`` or
                ``"arm is not missing"``. None may name the outcome. They become part of the region.
            scale: as for ``Study``.
            cap: as for ``Study``.
            within_clusters: as for ``Study``.
            adjust: the columns that only lower the noise, and never enter the region.
            guardrails: limits on the effects on other columns, such as ``"nausea < 0.02"``.
            after_treatment: other columns that were measured after treatment. They are no covariates, and may
                follow the arm.
            real: as for ``Study``.
            exclude: columns that are no covariates.
            categorical: columns whose numbers are category codes.
            denominator: the column that the outcome's total is divided by, or 1 for the number of rows.
            counts: the column that says how many identical rows each one stands for.
            proxy: the column of a cheap outcome, where the true one is missing for all but a random part.
            label_chance: the column of each row's chance of being in that part, or one number.
            key: for an Ibis table, the column that names each row once. The rows then stay in the engine.
        """
        options = {name: value for name, value in locals().items() if name not in ("cls", "frame", "key")}
        if is_in_an_engine(frame):
            return cast(Study, EngineStudy.of(frame, key, options))
        if key is not None:
            raise InputError(
                "key= is for an Ibis table. For one in memory, leave that column out with exclude=."
            )
        selected = select(frame, options)
        study = cls.__new__(cls)
        study._read(selected.x, selected.options, selected.specs, selected.unused)
        if selected.level is not None:
            study.outcome_name += f" = {selected.level}"
        study.notes[:0] = selected.notes
        return study.against(1.0)

    def with_parts(self, **parts: Any) -> "Study":
        """This study with some parts of its design replaced, after the checks that those parts bring.

        Args:
            parts: each by its kind, as in ``outcome=``. The kinds are the attributes of ``designs.Design``.
        """
        study = self.with_design(replace(self.design, **parts))
        study._check_parts(list(parts.values()), pd.DataFrame(), None)
        return study

    def against(self, sign: float) -> "Study":
        """This study for a claim of "above" (``sign`` +1) or "below" (-1), which imputed values harm."""
        design = self.design.against(sign)
        return self if design is self.design else self.with_design(design)

    def versus(self, other: str) -> "Study":
        """This study for a comparison with the ``other``, which is "rest" or "cutoff"."""
        design = self.design.versus(other)
        return self if design is self.design else self.with_design(design)

    def encoded(self, encoder: Callable[[Any], Any], x: Any) -> "Study":
        """This study with its covariates replaced by ``x``, which ``encoder`` made from each row alone."""
        study = copy.copy(self)
        study.x = x
        study.encoder = encoder
        study.schema = Schema.of(x, {})
        return study

    def prepared_blind(self, prepare: Callable[["Study"], "Study"], rng: np.random.Generator) -> "Study":
        """This study with the covariates that ``prepare`` makes. It sees a design made up by ``rng``."""
        blind = unchecked_study(np.zeros((len(self), 1)), made_up(self.design, rng), self.outcome_name)
        y = blind.y.copy()
        prepared = prepare(blind._with_covariates_of(self))
        if not np.array_equal(prepared.y, y):
            raise InputError(
                "A scorer's prepare may change the covariates only, as it is shown no true outcome. Change "
                "outcomes or drop rows before building the Study."
            )
        return self._with_covariates_of(prepared)

    def _copy(self) -> "Study":
        study = copy.copy(self)
        for cached in ("fingerprint", "rank", "ranked_cluster"):
            vars(study).pop(cached, None)
        return study

    def _with_covariates_of(self, other: "Study") -> "Study":
        study = self._copy()
        study.x = other.x
        study.schema = other.schema
        study.encoder = other.encoder
        study.source = study if other.source is other else self._with_covariates_of(other.source)
        return study

    def _view(self, unused: pd.DataFrame) -> CovariateView:
        return CovariateView.of(self.x, self.schema, self.design.adjustment.columns, unused)

    def with_design(self, design: Design) -> "Study":
        """This study under a ``design`` that was made of its own parts, and so needs no check."""
        study = self._copy()
        study.design = design
        study.source = study if self.source is self else self.source.with_design(design)
        return study

    def context(self) -> Context:
        """What the parts of the design are told of the rest of the study."""
        return self.design.context(self._view(pd.DataFrame()), self.outcome_name)

    @property
    def y(self) -> np.ndarray:
        """The outcome as it was recorded, or the follow-up time."""
        return self.design.outcome.y

    @property
    def treatment(self) -> np.ndarray | None:
        """1 for a row in any treated arm and 0 for a control, or None with one arm."""
        return self.design.assignment.treatment

    @property
    def propensity(self) -> np.ndarray | None:
        """Each row's chance of any treated arm; or None with one arm, or if it is to be estimated."""
        return self.design.assignment.propensity

    @property
    def choice(self) -> Choice | None:
        """With ``choose_arm``: the arms' ``labels``, each row's ``code`` among them, and its ``chances``."""
        assignment = self.design.assignment
        return assignment.choice if isinstance(assignment, Policy) else None

    @property
    def follow_up(self) -> FollowUp | None:
        """For a time to an event: each row's ``event``, the ``horizon`` and the ``measure``."""
        outcome = self.design.outcome
        return outcome.follow_up if isinstance(outcome, Survival) else None

    @property
    def weights(self) -> np.ndarray | None:
        """Each row's weight, with a mean of 1; or None if all rows count equally."""
        weights = self.design.weights
        return weights.values if isinstance(weights, SurveyWeights) else None

    @property
    def strata(self) -> np.ndarray | None:
        """Each row's stratum as a code from 0, if there are strata."""
        return self.design.strata.codes

    @property
    def cluster(self) -> np.ndarray | None:
        """Each row's cluster as a code from 0, if there are clusters."""
        return self.design.units.clusters

    @property
    def cluster_name(self) -> Any:
        """The column that holds the clusters, or a list of those that together do, or None."""
        return self.design.units.column

    @property
    def n_units(self) -> int:
        """The number of clusters, or else of rows."""
        return len(self) if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def rank(self) -> np.ndarray:
        """Each row's place in ``order``."""
        rank = np.empty(len(self), dtype=int)
        rank[self.order] = np.arange(len(self))
        return rank

    @cached_property
    def ranked_cluster(self) -> np.ndarray:
        """Each row's cluster, numbered as ``order`` meets them; or with no clusters, its rank."""
        return self.rank if self.cluster is None else numbered(self.cluster[self.order])[self.rank]

    def in_content_order(self) -> "Study":
        """This study with draws that go by what a table's rows hold, and not by their positions."""
        study = self._copy()
        study.order = self._content_order
        return study

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the outcomes, the design and the covariates, in whatever order a frame has those."""
        schema = self.source.schema
        x = self.source.x[list(schema.by_name)] if schema.kinds else self.source.x
        return fingerprint(self.design.digested(), x, schema, len(self))

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"Study({len(self):,} rows, {'a trial' if self.design.assignment.trial else 'one arm'})"

    def _repr_html_(self) -> str:
        """The design, and no value of any row."""
        schema = self.source.schema
        facts = {"Outcome": self.design.outcome.labelled(self.outcome_name)} | self.design.overview()
        for kind in dict.fromkeys(schema.kinds.values()):
            names = [name for name in schema.kinds if schema.kinds[name] == kind]
            facts[f"Covariates: {kind}"] = listed(names, 20)
        if not schema.kinds:
            facts["Covariates"] = (
                f"{schema.content} of shape {schema.shape}" if schema.shape else schema.content
            )
        return card(f"A study of {len(self):,} rows", facts, self.notes)


def unchecked_study(x: np.ndarray, design: Design, outcome_name: str) -> Study:
    """A study that the library has made up or has summed, and that so needs no check."""
    study = Study.__new__(Study)
    study.x = x
    study.schema = Schema.of(x, {})
    study.design = design
    study.outcome_name = outcome_name
    study.source = study
    study.encoder = None
    study.notes = []
    study.order = study._content_order = np.arange(len(x))
    study.cluster_specs = {}
    return study


def _cluster_specs(
    named: Any, read: Mapping[Hashable, ColumnSpec], schema: Schema
) -> dict[Hashable, ColumnSpec]:
    """A cluster's name is a label, which matches loosely only if its file was read so."""
    names = named if isinstance(named, list) else [] if named is None else [named]
    specs = {
        name: schema.specs.get(name) or read.get(name) or ColumnSpec(CATEGORY, loose=False) for name in names
    }
    return {
        name: ColumnSpec(CATEGORY, each.missing, each.typed, loose=each.loose) for name, each in specs.items()
    }
