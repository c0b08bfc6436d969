"""The report's small pictures. None holds a user's text, which stays text in the page around them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from chisel_torch.columns.values import DATE
from chisel_torch.report.members import Members
from chisel_torch.report.plots import BLUE, GREEN, GREY, ORANGE, Plot, draw_tests
from chisel_torch.report.profiles import Profile
from chisel_torch.results.findings import Findings
from chisel_torch.results.wording import detectable, is_findable
from chisel_torch.statistics.hazards import kaplan_meier

#: Control, and then the treated arms.
_ARM_COLOURS = (GREY, BLUE, ORANGE, GREEN, "#7b3fa0", "#b0306a", "#0b8793", "#8a6d00", "#000000")
#: A curve is drawn through at most so many points.
_POINTS = 400


def _small(height: float = 2.9) -> tuple[Plot, Axes]:
    """As wide as a telephone's screen, so that its text is never scaled down far."""
    figure = Plot(figsize=(3.9, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return figure, axes


def _legend_above(axes: Axes) -> None:
    """Inside the axes, its marks would look like data."""
    axes.legend(
        frameon=False, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1.02), ncols=2, borderaxespad=0
    )


def profile(found: Profile) -> Plot:
    """A covariate's histogram inside and outside the subgroup."""
    figure, axes = _small(1.9)
    assert found.edges is not None
    axes.stairs(found.shares[1], found.edges, fill=True, color=GREY, alpha=0.3)
    axes.stairs(found.shares[0], found.edges, fill=True, color=BLUE, alpha=0.45)
    axes.stairs(found.shares[0], found.edges, color=BLUE, linewidth=1.5)
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    if found.kind == DATE:
        days = np.linspace(found.edges[0], found.edges[-1], 5)[[1, 3]].round()
        axes.set_xticks(days, [str(np.datetime64(int(day), "D")) for day in days])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure


def curve(result: Findings) -> Plot:
    """The bound of each nested region against its share of the population, and that of the subgroup."""
    figure, axes = _small()
    nested = result.curve
    axes.axhline(result.facts.cutoff, color=GREY, linestyle=":", label="cutoff")
    axes.plot(nested["share"], nested["bound"], "o", color=BLUE, markersize=5, label="bound")
    axes.vlines(nested["share"], result.facts.cutoff, nested["bound"], color=BLUE, linewidth=1, alpha=0.4)
    axes.plot(result.share, result.bound, "*", color=GREEN, markersize=15, label="the subgroup")
    axes.set(xlabel="share of the population", xlim=(0, None))
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    if result.facts.scale == "relative":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(axes)
    return figure


def shrinking(path: dict[str, list[Any]]) -> Plot:
    """The region's share of the population against the share of rows revealed, with each test."""
    figure, axes = _small()
    revealed = np.array(path["revealed"])
    share = np.array(path["share"])
    axes.fill_between(revealed, share, color=BLUE, alpha=0.12, linewidth=0)
    axes.plot(revealed, share, color=BLUE)
    for certified, style in ((False, ("o", ORANGE, 5, "tested")), (True, ("*", GREEN, 15, "certified"))):
        if steps := [step for step, passed in path["tests"] if passed == certified]:
            marker, colour, size, name = style
            axes.plot(
                revealed[steps],
                share[steps],
                marker,
                color=colour,
                markersize=size,
                label=name,
                clip_on=False,
            )
            _legend_above(axes)
    axes.set(
        xlim=(0, 1), ylim=(0, 1.05), xlabel="rows revealed to the search", ylabel="population in the region"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def tests(result: Findings) -> Plot:
    """Each test's estimate and critical value."""
    figure, axes = _small()
    draw_tests(axes, result)
    _legend_above(axes)
    axes.set(xlabel="population in the region", ylabel=result.facts.size)
    return figure


def sensitivity(result: Findings) -> Plot:
    """The effect that a subgroup of each size would have needed."""
    figure, axes = _small()
    shares = np.linspace(0.05, 1, 60)
    found, known = (np.array([detectable(result, share, each) for share in shares]) for each in (False, True))
    # No effect can lie beyond the outcome's own range, so the picture ends there.
    found, known = (np.nan_to_num(each, nan=result.facts.reach or 0.0) for each in (found, known))
    findable = np.array([is_findable(result, share) for share in shares])
    likely = np.where(findable, found, found[0])
    if findable.any():
        axes.fill_between(
            shares, likely, found[0], color=GREEN, alpha=0.2, linewidth=0, label="most likely found"
        )
    axes.fill_between(
        shares, known, likely, color=ORANGE, alpha=0.2, linewidth=0, label="could go either way"
    )
    axes.fill_between(shares, known, color=GREY, alpha=0.2, linewidth=0, label="often missed")
    axes.set(
        xlim=(0.05, 1), ylim=(0, found[0]), xlabel="size of the subgroup", ylabel="distance past the cutoff"
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(axes)
    return figure


class Curves(NamedTuple):
    """Kaplan-Meier curves of some rows. The legend has each arm's name, colour and number of rows."""

    title: str
    figure: Plot
    legend: list[tuple[str, str, int]]


def survival(members: Members) -> Iterator[Curves]:
    """By arm, inside and outside the subgroup; or of everyone, if there is none."""
    study = members.result.study
    assert study is not None and study.follow_up is not None
    time = study.y[members.rows]
    event = study.follow_up.event[members.rows]
    horizon = study.follow_up.horizon
    names = ["all rows"]
    arm = np.zeros(len(time))
    if study.choice is not None:
        names = [str(each) for each in study.choice.labels]
        arm = study.choice.code[members.rows]
    elif study.treatment is not None:
        names = ["control", "treated"]
        arm = study.treatment[members.rows]
    sides = {"In the subgroup": members.inside, "Outside it": ~members.inside}
    if not all(side.any() for side in sides.values()):
        sides = {"Everyone": np.ones(len(time), dtype=bool)}
    for title, side in sides.items():
        figure, axes = _small()
        legend = []
        for k, name in enumerate(names):
            if (rows := side & (arm == k) & (members.weight > 0)).any():
                times, free = kaplan_meier(time[rows], event[rows], members.weight[rows])
                some = np.linspace(0, len(times) - 1, min(len(times), _POINTS)).astype(int)
                legend.append((name, _ARM_COLOURS[k % len(_ARM_COLOURS)], int(rows.sum())))
                axes.step(times[some], free[some], where="post", color=legend[-1][1])
        axes.axvline(horizon, color=GREY, linestyle=":")
        axes.set(xlim=(0, min(max(time.max(), horizon) * 1.02, 1.5 * horizon)), ylim=(0, 1.02))
        axes.set(xlabel="time (dotted: the horizon)", ylabel="free of the event")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        yield Curves(title, figure, legend)
