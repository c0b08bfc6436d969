"""Show what the demo found beside the effect that was planted: python demo_truth.py TABLE RUN"""

import sys
from pathlib import Path

import numpy as np
from demo_data import TRUTH, effect
from matplotlib.figure import Figure

import chisel_torch as ct

table, folder = ct.read_table(sys.argv[1]), Path(sys.argv[2])
result = ct.load(folder)
found, truth = result.region.contains(table), effect(table).to_numpy()

print(f"\nThe effect was planted: {TRUTH} ({(truth > 0).mean():.0%} of rows).")
if result.certified:
    print(f"Found: {result.region.rule or 'a learned subgroup'} ({found.mean():.0%} of rows).")
    print(f"The true effect in that subgroup is {truth[found].mean():.2f} kg.")

figure = Figure(figsize=(8, 3.1), layout="constrained")
jitter = np.random.default_rng(0).uniform(-1, 1, (2, len(table)))  # Most people name a round number.
panels = {
    "The truth: a planted effect of 8 kg": (truth > 0, "#c2570c"),
    f"Certified: at least {np.floor(10 * result.bound) / 10} kg"
    if result.certified
    else "Nothing certified": (found, "#1f5fa8"),
}
for axes, (title, (inside, colour)) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
    points = table["age"] + jitter[0] / 2, table["cigarettes"] + jitter[1]
    axes.scatter(*points, s=7, c=np.where(inside, colour, "#c4c4c4"), linewidths=0)
    axes.set(xlabel="age", ylim=(0, 63))
    axes.set_title(title, loc="left", color=colour)
    axes.spines[["top", "right"]].set_visible(False)
figure.axes[0].set_ylabel("cigarettes a day")
figure.savefig(folder / "truth.png", dpi=130)
print(f"Drew both in {folder / 'truth.png'}.")
