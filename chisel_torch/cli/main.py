"""The command line. This module imports nothing heavy, so that help is instant."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from chisel_torch import __version__
from chisel_torch.errors import ChiselError

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: Any, *, aside: bool = False) -> None:
    """Print, with control characters spelt out so that a user's text cannot drive the terminal."""
    stream = sys.stderr if aside else sys.stdout
    safe = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))
    print(
        safe.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"),
        file=stream,
        flush=True,
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _codes(text: str) -> list[str]:
    """In "bmi=-999,-99", both codes are for that column."""
    codes = []
    column = ""
    for code in _names(text):
        column = found[0] if (found := re.match(r"[^=<>!]+=", code)) else column
        codes.append(code if found else column + code)
    return codes


class _Once(argparse.Action):
    """A flag whose second value would silently replace the first, although both may be meant."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if vars(namespace).setdefault(self.dest, values) != values:
            parser.error(f"{option_string} is given twice, and takes one value. Join the two in one column.")


def _file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (needed only where it is ambiguous)").add_argument
    add(
        "--missing",
        type=_codes,
        action="extend",
        metavar="A,B",
        help="codes that mean missing, such as -999; or COLUMN=A,B for one column",
    )
    add("--encoding", help="a legacy code page, such as cp1250, where the guess is wrong")
    add("--delimiter", help="the character between cells, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--header-row", type=int, metavar="N", help="the row of column names, counted from 1")
    add("--no-header", action="store_true", help="the file has no column names, so they are V1, V2, ...")
    add("--sheet", help="the worksheet of an Excel file, or the data frame of an .rda file")


def _study_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", nargs="?", help="a CSV, TSV, JSON Lines, Excel, Parquet, Stata, SPSS, SAS or R file"
    )
    parser.add_argument("--config", help="a YAML file of these settings; flags override it")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    study = parser.add_argument_group("the study")
    add = study.add_argument
    add("--outcome", help="the column of outcomes")
    add(
        "--outcome-level",
        action="append",
        metavar="LABEL",
        help="a label that counts as 1; it may be repeated",
    )
    add(
        "--treatment",
        help="the column of arms; leave it out to ask where the mean outcome is high",
    )
    add("--treated", action="append", help="the treated arm; repeat it to pool arms")
    add("--control", action="append", help="the control arm; rows of other arms are left out")
    add("--choose-arm", action="store_true", help="give each row its best treated arm, rather than pool them")
    add(
        "--propensity",
        help="the chance of treatment by design: a number, a column, A=0.5,B=0.25,C=0.25, or 'constant'; "
        "or 'estimate' if treatment was not randomized",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="survey weights; the effect is then the weighted population's",
    )
    add("--where", action="append", metavar="CONDITION", help='keep only such rows, as in "site != south"')
    add("--covariates", type=_names, action="extend", metavar="A,B", help="by default, every other column")
    add("--exclude", type=_names, action="extend", metavar="A,B", help="columns that are not covariates")
    add(
        "--after-treatment",
        type=_names,
        action="extend",
        metavar="A,B",
        help="columns that may follow the arm",
    )
    add(
        "--real", type=_names, action="extend", metavar="A,B", help="values such as -999 that are not missing"
    )
    add(
        "--describe-by",
        type=_names,
        action="extend",
        metavar="A,B",
        help="columns that only describe the subgroup",
    )
    add(
        "--categorical",
        type=_names,
        action="extend",
        metavar="A,B",
        help="columns whose numbers are category codes",
    )
    add("--text-column", action="append", help="a column of free text")
    add("--image-column", action="append", help="a column of image paths, relative to the table")
    add("--strata", action=_Once, help="the column of blocks within which treatment was randomized")
    unit = study.add_mutually_exclusive_group().add_argument
    unit(
        "--cluster", action="append", metavar="A,B", help="the columns of clusters; by default they are found"
    )
    unit(
        "--no-cluster",
        dest="cluster",
        action="store_false",
        help="the rows are independent, though they repeat",
    )
    add("--within-clusters", action="store_true", help="look for a subgroup of rows, not of whole clusters")
    add("--adjust", type=_names, action="extend", metavar="A,B", help="columns that only lower the noise")
    add("--cap", type=float, help="a highest value for a long-tailed outcome; choose it in advance")
    add(
        "--missing-outcome",
        choices=["refuse", "drop", "worst"],
        help="what to do with rows that have no outcome",
    )
    add = parser.add_argument_group("time to an event (the outcome is then the follow-up time)").add_argument
    add(
        "--event",
        metavar="COLUMN",
        help="whether each time ended in the event, or was censored",
    )
    add("--no-event", dest="event", action="store_false", help="no time is censored, whatever the columns")
    add(
        "--event-level",
        action=_Once,
        metavar="CODE",
        help="the code or label of the event, unless it is 1 or yes",
    )
    add("--horizon", type=float, metavar="TIME", help="when the arms are compared; choose it in advance")
    add("--measure", choices=["survival", "rmst"], help="free of the event then (default), or mean time free")
    add = parser.add_argument_group("the question").add_argument
    add("--cutoff", type=float, help="the mean or effect to beat (default 0)")
    add("--scale", choices=["difference", "relative"], help="with 'relative', 0.05 is 5%% more than control")
    add("--guardrail", action="append", metavar="LIMIT", help='another outcome, as in "nausea < 0.02"')
    add("--direction", choices=["above", "below"], help="'below' if a lower outcome is better")
    add("--alpha", type=float, help="the chance of a false claim (default 0.05)")
    add("--test", help="auto, normal, robust, binomial, hypergeometric, pairs or risk-ratio")
    _file_options(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="chisel-torch", description="Find for whom a treatment works, with a guarantee."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )

    _study_options(
        command("check", "show how a file is read, without looking for a subgroup or spending alpha")
    )
    run = command("run", "look for a subgroup, and certify it")
    _study_options(run)
    add = run.add_argument_group("the search").add_argument
    add("--shape", choices=["free", "box"], help="'box' gives a short rule on columns or words")
    add("--max-columns", type=int, metavar="N", help="the most columns in a box (default 3)")
    add("--text-encoder", help="a pretrained model for texts, by name or folder")
    add("--image-encoder", help="a pretrained model for images, by name or folder")
    add(
        "--topics",
        nargs="?",
        const=True,
        type=int,
        metavar="N",
        help="certify a list of topics, among N that are found",
    )
    add(
        "--concepts",
        type=_names,
        action="extend",
        metavar="A,B",
        help="certify a rule on how like a row is to these phrases",
    )
    add("--slices", type=int, metavar="N", help="certify up to N disjoint subgroups")
    add("--searches", metavar="N", help="the most searches that divide alpha (default auto)")
    add("--jobs", type=int, metavar="N", help="how many searches run at once; the result is the same")
    add("--seed", type=int, help="choose it once: trying several voids the guarantee (default 0)")
    add("--checkpoint", metavar="FOLDER", help="save progress there, and resume from it")
    add("--out", metavar="FOLDER", help="where to save the result and its report")
    add("--overwrite", action="store_true", help="replace an earlier run in that folder")
    add("--examples", action=argparse.BooleanOptionalAction, help="put sample texts and images in the report")
    add("--allow-pickle", action="store_true", help="resume a checkpoint that holds a pickled estimator")

    apply = command("apply", "add the column in_subgroup to a table, and any slice and best_arm")
    apply.add_argument("run", help="the folder of a saved run")
    apply.add_argument("data", help="the rows to flag")
    apply.add_argument("--out", required=True, help="a .csv, .tsv, .csv.gz, .jsonl, .xlsx or .parquet file")
    apply.add_argument(
        "--predict", action="store_true", help="also add the column predicted, which is not certified"
    )
    apply.add_argument(
        "--ignore-where", action="store_true", help="leave the run's --where out of the region"
    )
    apply.add_argument("--overwrite", action="store_true", help="replace that file")
    apply.add_argument(
        "--allow-pickle", action="store_true", help="run pickled code in a folder that you trust"
    )
    _file_options(apply)

    plan = command("plan", "say how many rows a trial needs, by simulation on pilot data")
    _study_options(plan)
    add = plan.add_argument_group("the plan").add_argument
    add("--effect", type=float, help="the subgroup's lead over the cutoff; everyone else is at the cutoff")
    add("--share", type=float, help="the subgroup's share of the population, such as 0.25")
    add("--power", type=float, help="the chance of certifying that is wanted (default 0.8)")
    add("--shape", choices=["free", "box"], help="the shape that the trial will ask for")
    add("--runs", type=int, help="how many trials to simulate (default 80)")
    add("--jobs", type=int, metavar="N", help="how many run at once; the result is the same")
    add("--seed", type=int)
    add("--out", metavar="FILE", help="a .png file, or a folder, for a plot of power against size")
    add("--overwrite", action="store_true", help="replace that plot")

    simulate = command("simulate", "measure error, power and utility on scenarios with known truth")
    simulate.add_argument("--config", required=True, help="a YAML file of scenarios and methods")
    simulate.add_argument("--runs", type=int, help="runs of each method on each scenario")
    simulate.add_argument("--seed", type=int)
    simulate.add_argument("--jobs", type=int, help="parallel workers")
    simulate.add_argument("--backend", help="a joblib backend: loky, dask or ray")
    simulate.add_argument(
        "--out", metavar="FOLDER", help="for the table, the plots and the log that resumes runs"
    )
    return parser


def _join_negatives(arguments: Sequence[str]) -> list[str]:
    """argparse takes "-999,-1" and "-1e-3" for flags, unless they follow an equals sign."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in ("--missing", "--real", "--cutoff") and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 whether or not a subgroup is certified, 2 for bad input, and 1 for a fault of ours."""
    flags = vars(build_parser().parse_args(_join_negatives(sys.argv[1:] if argv is None else argv)))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", aside=True)
        try:
            import_module(f"chisel_torch.cli.{flags.pop('command')}").main(flags)
        except (ChiselError, OSError) as error:
            say(f"Error: {error}", aside=True)
            return 2
        except MemoryError as error:
            say(f"Error: {str(error) or 'The memory ran out. Free some, or use fewer rows.'}", aside=True)
            return 2
        except KeyboardInterrupt:
            say("Interrupted.", aside=True)
            return 130
        except Exception as error:
            if os.environ.get("CHISEL_TRACEBACK"):
                raise
            say(
                f"Error: chisel-torch met a fault of its own ({type(error).__name__}). "
                "Run it again with CHISEL_TRACEBACK=1 to see where, and report that.",
                aside=True,
            )
            return 1
    return 0
