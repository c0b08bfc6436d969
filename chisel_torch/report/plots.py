"""Figures. They are built without pyplot, so they touch no global state."""

import io
import textwrap
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from chisel_torch.results.findings import Findings
from chisel_torch.results.wording import quantity

BLUE = "#1f5fa8"
ORANGE = "#c2570c"
GREY = "#666666"
GREEN = "#1a7f4b"
# Users' text is drawn as it is: "$100 - $200" is not mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Plot(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=140)
        return buffer.getvalue()


def plot_path(result: Findings) -> Plot:
    """Each test's estimate and critical value against the size of its region, and the alpha spent."""
    figure = Plot(figsize=(6.4, 4.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    draw_tests(top, result)
    bottom.vlines(result.history["share"], 0, result.history["alpha"], color=BLUE, linewidth=4)
    top.set_ylabel(textwrap.fill(textwrap.shorten(quantity(result.facts), 80), 40), **_PLAIN)
    rule = result.region.rule
    name = rule.in_words() if rule else "a learned subgroup"
    verdict = f"Certified: {name}" if result.certified else "Nothing certified"
    top.set_title(textwrap.fill(textwrap.shorten(verdict, 130), 66), loc="left", fontsize=11, **_PLAIN)
    bottom.set(xlabel="share of the population in the region", ylabel="alpha", ylim=(0, None))
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def draw_tests(axes: Axes, result: Findings) -> None:
    """Draw the estimates, critical values and intervals against the region's share."""
    history = result.history
    intervals = result.intervals
    axes.axhline(result.facts.cutoff, color=GREY, linestyle=":", label="cutoff")
    if len(history):
        axes.plot(
            history["share"],
            history["critical_value"],
            "_--",
            color=ORANGE,
            markersize=14,
            markeredgewidth=2,
            linewidth=0.8,
            label="critical value",
        )
        axes.plot(
            history["share"],
            history["estimate"],
            "o-",
            color=BLUE,
            markersize=4,
            linewidth=1,
            label="estimate",
        )
    if result.certified:
        passed = history[history["rejected"]]
        axes.plot(passed["share"], passed["estimate"], "*", color=GREEN, markersize=16, label="certified")
    if len(intervals):
        axes.vlines(intervals["share"], intervals["lower"], intervals["upper"], color=GREY, label="interval")
        axes.plot(intervals["share"], intervals["estimate"], "s", color=GREY, markersize=4)
    axes.legend(frameon=False, fontsize=9)
    axes.set_xlim(1.04, 0)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    if result.facts.scale == "relative":
        axes.yaxis.set_major_formatter(PercentFormatter(1))


def plot_power(table: pd.DataFrame, wanted: float, rows: int) -> Plot:
    """A plan's power against the size of the study, with two standard errors each way."""
    figure = Plot(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(
        table["rows"], table["power"], 2 * table["power_se"], fmt="o", color=GREY, label="simulated"
    )
    axes.plot(table["rows"], table["fitted"], color=BLUE, label="fitted")
    band = [table["fitted"] + sign * 2 * table["fitted_se"] for sign in (-1, 1)]
    axes.fill_between(table["rows"], *band, color=BLUE, alpha=0.15)
    axes.plot(rows, wanted, "*", color=GREEN, markersize=16, label=f"{rows:,} rows for {wanted:.0%}")
    axes.set(xlabel="rows", ylabel="chance of certifying", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower right")
    return figure


def plot_splits(table: pd.DataFrame) -> Plot:
    """Utility and power against the first split, from a table whose methods are named ``name@split``."""
    scenarios = table.groupby("scenario", sort=False)
    figure = Plot(figsize=(3.6 * len(scenarios) + 2, 6), layout="constrained")
    grid = figure.subplots(2, len(scenarios), sharex=True, squeeze=False)
    for column, (title, rows) in zip(grid.T, scenarios, strict=True):
        parts = rows["method"].str.partition("@")
        for axes, measure in zip(column, ("utility", "power"), strict=True):
            for i, (name, method) in enumerate(rows.groupby(parts[0], sort=False)):
                splits = parts.loc[method.index, 2]
                style = {"color": f"C{i}", "label": name}
                if splits.all():
                    axes.errorbar(
                        splits.astype(float), method[measure], method[f"{measure}_se"], marker=".", **style
                    )
                else:
                    axes.axhline(method[measure].iloc[0], linestyle="--", **style)
            axes.set_ylabel(measure)
        column[0].set_title(title, **_PLAIN)
        column[1].set_xlabel("first split")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    for text in figure.legend(handles, labels, loc="outside right upper").get_texts():
        text.set(**_PLAIN)
    return figure
