"""Every option of the commands. The flags, the config file and the reference all come from here."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, ValidationError

from chisel_torch.errors import InputError


@dataclass(frozen=True)
class Flag:
    """How an option is written on the command line.

    Attributes:
        value: what the help calls its value. With "A,B", commas part several.
        off: the help of a second flag, with "no-" before its name, that sets it to false.
        once: whether a second value is an error, as both may be meant.
    """

    value: str | None = None
    off: str | None = None
    once: bool = False


def option(default: Any, meaning: str, flag: Flag | None = Flag(), **more: Any) -> Any:
    """A field, whose ``meaning`` is its help and its entry in the reference. It may have no ``flag``."""
    field = Field(default, description=meaning, **more)
    field.metadata.append(flag)
    return field


def _as_label(value: Any) -> Any:
    """YAML reads Yes as true."""
    return str(value) if isinstance(value, bool) else value


def _as_list(value: Any) -> Any:
    if isinstance(value, Mapping):  # Missing codes, by column.
        return [f"{name}={code}" for name, codes in value.items() for code in _as_list(codes)]
    is_one = isinstance(value, str) or "__iter__" not in dir(value)
    return [str(each) for each in ([value] if is_one else value)]


def _as_parts(value: Any) -> Any:
    return [value] if isinstance(value, str | dict) else value


def _by_arm(value: Any) -> Any:
    """On the command line, each arm's chance is written as A=0.5,B=0.25,C=0.25."""
    pair = r"(.+?)=\s*([\d.]+)\s*(?:,|$)"
    if isinstance(value, str) and "=" in value and not re.sub(pair, "", value):
        return {arm.strip(): chance for arm, chance in re.findall(pair, value)}
    return {str(arm): chance for arm, chance in value.items()} if isinstance(value, dict) else value


def code_and_column(given: str) -> tuple[str, str | None]:
    """A missing code, and the column that it is for if it is written as in "bmi=-999", as "<=0" is not."""
    name, sign, code = given.partition("=")
    return (code.strip(), name.strip()) if sign and name.strip("<>! ") else (given, None)


#: A name, or a mapping with the key "name" and that thing's arguments.
Part = str | dict[str, Any]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Encoders = Annotated[list[Part] | None, BeforeValidator(_as_parts)]
_MODEL = Flag("MODEL")
_SEVERAL = Flag("A,B")
_COLUMN = Flag("COLUMN")
_COUNT = Flag("N")


class Options(BaseModel):
    """Options among which an unknown key is an error. The first line of a group's docstring is its title."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, defer_build=True)

    @classmethod
    def checked(cls, /, **values: Any) -> Self:
        """From a user's values. An error names those that are wrong."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(" ".join(dict.fromkeys(map(cls._explained, error.errors()[:5])))) from None

    @classmethod
    def _explained(cls, fault: Any) -> str:
        key = ".".join(map(str, fault["loc"]))
        if fault["type"] == "extra_forbidden":
            close = get_close_matches(str(fault["loc"][-1]), [*cls.model_fields, *Simulated.model_fields], 1)
            return f"The config key {key!r} is unknown." + (f" Did you mean {close[0]!r}?" if close else "")
        if fault["type"] == "missing":
            return f"The setting {key!r} is required: give it on the command line or in the config."
        return f"The setting {key!r} is wrong: {fault['msg']}."

    def of(self, group: "type[Options]") -> dict[str, Any]:
        """The values of one group of these options."""
        return self.model_dump(include=set(group.model_fields))


class FileOptions(Options):
    """Reading the file, where it is ambiguous"""

    missing: Names = option(
        [], "Codes that mean missing, such as -999; or COLUMN=A,B for one column", _SEVERAL
    )
    encoding: str | None = option(None, "The code page of a text file that is not Unicode, such as cp1252")
    delimiter: str | None = option(None, "The character between cells, 'tab' or 'space'")
    decimal: Literal[".", ","] | None = option(None, "The decimal mark, a point or a comma", Flag("MARK"))
    dayfirst: bool | None = option(None, "01/02/2024 is in February", Flag(off="It is in January"))
    header_row: int | None = option(None, "The row of column names, counted from 1", _COUNT)
    no_header: bool = option(False, "The file has no column names, so they are V1, V2 and so on")
    sheet: str | None = option(None, "The worksheet of an Excel file, or the data frame of an .rda file")


class StudyOptions(Options):
    """The study"""

    outcome: str = option(..., "The column of outcomes, or of follow-up times", _COLUMN)
    outcome_level: Names | None = option(None, "A label of the outcome that counts as 1", Flag("LABEL"))
    treatment: str | None = option(None, "The column of arms. Without it, the claim is of a mean.", _COLUMN)
    treated: Names | None = option(None, "The treated arm, unless it is 1. Several are pooled.", Flag("ARM"))
    control: Names | None = option(None, "The control arm. Rows of other arms are left out.", Flag("ARM"))
    choose_arm: bool = option(False, "Give each row its best treated arm, and do not pool them")
    propensity: Annotated[float | str | dict[str, float] | None, BeforeValidator(_by_arm)] = option(
        None,
        "The chance of treatment by design: a number, a column, A=0.5,B=0.25,C=0.25, or 'constant'; "
        "or 'estimate' if treatment was not randomized",
        union_mode="left_to_right",
    )
    weights: str | None = option(None, "The column of survey weights", _COLUMN)
    where: Names = option([], 'A condition that a row must meet, such as "site != south"', Flag("CONDITION"))
    covariates: Names | None = option(None, "By default, all columns with no role but identifiers", _SEVERAL)
    exclude: Names = option([], "Columns that are not covariates", _SEVERAL)
    after_treatment: Names = option([], "Columns to leave out, which may follow the arm", _SEVERAL)
    real: Annotated[list[float], BeforeValidator(_as_list)] = option(
        [], "Values such as -999 that are true measurements", _SEVERAL
    )
    categorical: Names = option([], "Columns whose numbers are category codes", _SEVERAL)
    text_columns: Names = option([], "A column of free text", _COLUMN, alias="text_column")
    image_columns: Names = option(
        [], "A column of image paths, from the table", _COLUMN, alias="image_column"
    )
    strata: str | None = option(
        None, "The blocks that treatment was randomized in", Flag("COLUMN", once=True)
    )
    cluster: Literal[False] | Names | None = option(
        None,
        "The columns that together name a cluster. By default they are found.",
        Flag("COLUMN[,COLUMN]", off="The rows are independent, though they repeat"),
        union_mode="left_to_right",
    )
    within_clusters: bool = option(False, "Look for a subgroup of rows, and not of whole clusters")
    adjust: Names = option([], "Columns that only lower the noise", _SEVERAL)
    cap: float | None = option(None, "A highest value for a long-tailed outcome. Choose it in advance.")
    missing_outcome: Literal["refuse", "drop", "worst"] = option(
        "refuse", "What to do with a row that has no outcome"
    )
    event: Literal[False] | str | None = option(
        None,
        "The column that says whether each time ended in the event, or was censored",
        Flag("COLUMN", off="No time is censored, whatever the columns"),
    )
    event_level: Annotated[str | None, BeforeValidator(_as_label)] = option(
        None, "The code or label of the event, unless it is 1 or yes", Flag("CODE", once=True)
    )
    horizon: float | None = option(None, "When the arms are compared. Choose it in advance.", Flag("TIME"))
    measure: Literal["survival", "rmst"] = option(
        "survival", "The chance of no event by then, or the mean time with none"
    )
    denominator: str | None = option(
        None, "Divide the outcome's total by this column's, or with 1 by the number of rows", _COLUMN
    )
    counts: str | None = option(None, "How many identical rows each one stands for", _COLUMN)
    proxy: str | None = option(None, "A cheap outcome of every row, where few have the true one", _COLUMN)
    label_chance: str | None = option(None, "Each row's chance of being drawn for a true outcome", _COLUMN)
    scale: Literal["difference", "relative"] = option("difference", "If relative, 0.05 is 5% over control")
    guardrails: Names = option(
        [],
        'A limit on another outcome, such as "nausea < 0.02"',
        Flag("LIMIT"),
        alias="guardrail",
        validation_alias=AliasChoices("guardrail", "guardrails"),
    )


class TestOptions(Options):
    """The test"""

    alpha: float = option(0.05, "The chance of a false claim")
    direction: Literal["above", "below"] = option("above", "Whether a higher or a lower outcome is better")
    versus: Literal["cutoff", "rest"] = option("cutoff", "With rest, beat everyone else by the cutoff")
    test: Part = option(
        "auto", "The test: auto, normal, robust, binomial, hypergeometric, pairs or risk-ratio"
    )
    tested_outcome: Part | None = option(
        None, "'model', the default; 'intercept', 'ipw' or an estimator", None
    )


class SearchOptions(Options):
    """The search"""

    shape: Literal["free", "box", "points"] = option(
        "free", "A box is a short rule on columns or words, and points are a score of a few whole points"
    )
    max_columns: int | None = option(
        3, "The most columns in a box, or conditions in a score (there, 6)", _COUNT
    )
    max_share: float = option(1.0, "Find the best subgroup of about this share, or less", Flag("SHARE"))
    text_encoder: Encoders = option(
        None, "A pretrained model for texts, by name or folder; or several", _MODEL
    )
    image_encoder: Encoders = option(None, "The same for images", _MODEL)
    topics: StrictBool | int = option(False, "Certify a list of topics, among N that are found", _COUNT)
    embeddings: str | None = option(None, "For topics, a column of embeddings that you have", _COLUMN)
    concepts: Names | None = option(None, "Certify a rule on how like a row is to these phrases", _SEVERAL)
    slices: int | None = option(None, "Certify up to N disjoint subgroups", _COUNT)
    searches: int | Literal["auto"] | None = option(None, "The most searches that divide alpha", _COUNT)
    scorer: Part = option("default", "What learns the effect", None)
    strategy: Part = option("searches", "What to reveal, cut and spend", None)
    hardware: dict[str, Any] = option({}, "Fabric's settings, for other than one device", None)


class Method(TestOptions, SearchOptions):
    """The options of a search and of its tests."""


class Run(StudyOptions, Method, FileOptions):
    """The run"""

    data: str = option(
        ..., "A CSV, TSV, JSON Lines, Excel, Parquet, Stata, SPSS, SAS or R file; or a URL", None
    )
    key: str | None = option(
        None, "The column that names each row. The rows then stay in an engine.", _COLUMN
    )
    table: str | None = option(None, "The table at a connection's URL", Flag("NAME"))
    cutoff: float = option(0.0, "The mean or effect to beat")
    seed: int = option(0, "Choose it once, as trying several voids the guarantee")
    jobs: int | None = option(None, "How many processes work at once. The result is the same.", _COUNT)
    describe_by: Names = option([], "Columns that only describe the subgroup", _SEVERAL)
    examples: bool = option(False, "Show sample texts and images in the report", Flag(off="Show none"))
    out: str | None = option(None, "The folder to save in", Flag("FOLDER"))
    overwrite: bool = option(False, "Replace what is saved there")
    checkpoint: str | None = option(None, "Save progress there, and resume from it", Flag("FOLDER"))
    allow_pickle: bool = option(False, "Resume a checkpoint that holds a pickled estimator")


class Plan(Run):
    """The plan"""

    effect: float = option(..., "The subgroup's lead over the cutoff. Everyone else is at the cutoff.")
    share: float = option(..., "The subgroup's share of the population, such as 0.25")
    power: float = option(0.8, "The chance of certifying that is wanted")
    runs: int = option(80, "How many trials to simulate")


class Audit(Run):
    """The audit"""

    outcome: str = option("", "An audit makes its own", None)
    labels: str = option(..., "The column of true classes, or of true texts", _COLUMN)
    predictions: Names = option(
        ..., "The column of predictions or scores; or one score for each class", _SEVERAL
    )
    metric: str = option(
        "error", "One of error, accuracy, recall, precision, false_positive_rate, f1 and word_error_rate"
    )
    positive: Annotated[str | None, BeforeValidator(_as_label)] = option(
        None, "The class that the metric or a single score is of, unless it is 1", Flag("LABEL")
    )
    threshold: float | None = option(None, "The score above which that class is predicted", Flag("SCORE"))


#: The options of trials and of other outcomes.
NOT_OF_AN_AUDIT = {
    *("outcome", "outcome_level", "treatment", "treated", "control", "choose_arm", "propensity", "strata"),
    *(
        "after_treatment",
        "real",
        "within_clusters",
        "adjust",
        "cap",
        "missing_outcome",
        "event",
        "event_level",
    ),
    *("horizon", "measure", "denominator", "scale", "guardrails", "guardrail", "key", "table"),
}


class Apply(FileOptions):
    """The rows to flag"""

    run: str = option(..., "The folder of a saved run", None)
    data: str = option(..., "The file of rows, or a connection's URL", None)
    table: str | None = option(None, "The table at that URL", Flag("NAME"))
    out_table: str | None = option(None, "A new table there, in the place of a file", Flag("NAME"))
    out: str | None = option(None, "A .csv, .tsv, .csv.gz, .jsonl, .xlsx or .parquet file", Flag("FILE"))
    share: float | None = option(None, "Use the largest region of the run's curve within this share")
    predict: bool = option(False, "Also add the column predicted, which is not certified")
    ignore_where: bool = option(False, "Leave the run's --where out of the region")
    overwrite: bool = option(False, "Replace that file")
    allow_pickle: bool = option(False, "Run pickled code in a folder that you trust")


class Simulated(Method):
    """One method of a simulation."""

    oracle: bool = option(False, "Give it twice the rows", None)
    splits: list[float] = option([], "Repeat it at each of these first splits", None)


class Simulate(Options):
    """The simulation"""

    scenarios: list[Part] = option(..., "Their names, each with any `n`, `cutoff` and parameters", None)
    methods: dict[str, Simulated] = option(
        {"default": {}}, "For each title, options of the test and the search", None, validate_default=True
    )
    runs: int = option(200, "The runs of each method on each scenario")
    seed: int = option(0, "The source of all data and splits")
    jobs: int = option(1, "How many processes work at once", _COUNT)
    backend: str = option("loky", "A backend of joblib: loky, dask or ray")
    out: str | None = option(None, "For the table, the plots and the log that resumes runs", Flag("FOLDER"))
