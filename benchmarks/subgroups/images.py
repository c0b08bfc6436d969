"""Images whose effect follows classes that are drawn anew in each run, or blur, or brightness."""

from functools import cache

import numpy as np
from PIL import Image, ImageFilter

import chisel_torch as ct
from benchmarks.common import SEED, chosen_parts, resumed, run, utility, with_error
from chisel_torch.data.batches import take
from chisel_torch.simulation.real import load_digits

PHOTOGRAPHS = [
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "coffee",
    "grass",
    "gravel",
    "immunohistochemistry",
    "retina",
    "rocket",
]
ROWS = 2000


@cache
def patches(count=3000):
    """Pieces of scikit-image's photographs, each with a blur and a brightness at random."""
    from skimage import data

    rng = np.random.default_rng(SEED)
    photographs = [Image.fromarray(getattr(data, name)()).convert("RGB") for name in PHOTOGRAPHS]
    marks = {
        "class": rng.integers(10, size=count),
        "blur": rng.random(count),
        "brightness": rng.random(count),
    }
    images = []
    for kind, blur, brightness in zip(*marks.values(), strict=True):
        whole = photographs[kind]
        side = min(whole.size) // 5
        left, top = (rng.integers(each - side) for each in whole.size)
        piece = whole.crop((left, top, left + side, top + side)).resize((28, 28))
        images.append(
            np.asarray(piece.filter(ImageFilter.GaussianBlur(1.5 * float(blur)))) * (0.3 + 0.7 * brightness)
        )
    return np.array(images).astype(np.uint8), marks


@cache
def pool(name):
    """The images as the default scorer encodes them, once for all runs, and what marks each."""
    images, marks = patches() if name == "patches" else load_digits()
    marks = marks if name == "patches" else {"class": marks}
    return ct.scorers.DefaultScorer().prepare(ct.Study(images, marks["class"])).x, marks


def trial(name, mark, seed, strength=1.0):
    """Two classes, or the fifth with most blur or brightness, gain 0.75. The others lose 0.5."""
    x, marks = pool(name)
    rng = np.random.default_rng([SEED, seed])
    values = marks[mark]
    gains = np.isin(values, rng.choice(10, 2, replace=False)) if mark == "class" else values > 0.8
    effect = strength * np.where(gains, 0.75, -0.5)
    rows, fresh = np.split(rng.permutation(len(effect)), [ROWS])
    arm = rng.integers(2, size=ROWS)
    y = arm * effect[rows] + rng.standard_normal(ROWS)
    return ct.Study(take(x, rows), y, arm, 0.5, cluster=False), take(x, fresh), effect[fresh]


def captured(name, mark, seed):
    study, fresh, effect = trial(name, mark, seed)
    return utility(effect, run(study, 0, seed).region.contains(fresh))


def two_digits(seed):
    return captured("digits", "class", seed)


def two_photographs(seed):
    return captured("patches", "class", seed)


def blur(seed):
    return captured("patches", "blur", seed)


def brightness(seed):
    return captured("patches", "brightness", seed)


def no_effect(seed):
    """Whether anything is certified, on 500 digits."""
    some = np.arange(500)
    try:
        study, _, _ = trial("digits", "class", seed, strength=0.0)
        small = ct.Study(take(study.x, some), study.y[some], study.treatment[some], 0.5, cluster=False)
    except ct.DesignError:  # A check refuses a sound study now and then, by chance.
        return 0.0
    return float(run(small, 0, seed).certified)


RUNS = {two_digits: 20, two_photographs: 20, blur: 20, brightness: 20, no_effect: 500}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        print(f"{part.__name__}, {len(seeds)} runs: {with_error(resumed(part, seeds))}", flush=True)
