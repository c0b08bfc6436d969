"""The speed and memory figures of docs/results.md.

Run it with one thread (OMP_NUM_THREADS=1). Ratios are taken side by side.
"""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

import chisel_torch as ct
from benchmarks import arena
from benchmarks.common import chosen_parts
from chisel_torch.scorers.encoders.encoder import DEFAULT_TEXT
from chisel_torch.simulation import scenario
from chisel_torch.simulation.real import load_reviews


def seconds(work, repeats=1):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def in_a_new_process(work, rows):
    """What ``work(rows)`` returns in a process of its own, whose peak memory is then that of this work."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(work, rows).result()


def peak_bytes():
    """From Linux's /proc, as getrusage would include the peak of the parent process."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def bookkeeping():
    """A whole run of the paper's strategy with a fixed score, under a null so that it goes to the end."""
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((250_000, 100)), rng.standard_normal(100)
    study = ct.Study(x, rng.standard_normal(len(x)) - 1)
    scorer = ct.scorers.FixedScorer(lambda rows: rows @ weights)
    whole = seconds(
        lambda: ct.chisel(study, scorer=scorer, strategy=ct.strategies.Paper(), progress=False), 3
    )
    # The strategy refits after each 5% of the rows, from the first split of 20% on.
    floor = sum(seconds(lambda n=n: np.argsort(x[:n] @ weights), 3) for n in range(200_000, 0, -12_500))
    print(f"bookkeeping: {whole:.2f} s, {whole / floor:.1f} times the scoring and one sort per refit")


def training_loop():
    from chisel_torch.scorers.neural.trainer import OnlineTrainer

    rng = np.random.default_rng(0)
    chiseler = ct.Chiseler(
        ct.Study(rng.standard_normal((6400, 100)), rng.standard_normal(6400), rng.integers(2, size=6400), 0.5)
    )
    chiseler.reveal_random(6400)
    batches = list(chiseler.dataloader()) * 3
    head = ct.scorers.Direct(nn.Sequential(nn.Linear(100, 64), nn.SiLU(), nn.Linear(64, 1)), whole=True)
    trainer = OnlineTrainer(head, ct.scorers.Hardware().fabric())
    network = nn.Sequential(nn.Linear(100, 64), nn.SiLU(), nn.Linear(64, 1))
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)

    def plain():
        for batch in batches:
            target = (
                batch.y * (batch.treatment - batch.propensity) / (batch.propensity * (1 - batch.propensity))
            )
            optimizer.zero_grad()
            nn.functional.mse_loss(network(batch.x)[:, 0], target).backward()
            optimizer.step()

    def ours():
        with trainer.fitting(1, len(batches)):
            trainer.train(batches)
            trainer.end_epoch(0.0)

    ratios = [seconds(ours) / seconds(plain) for _ in range(7)]
    print(f"training loop: {statistics.median(ratios):.2f} times a plain torch loop")


def default():
    from sklearn.linear_model import LassoCV

    def run(name, seeds, **method):
        studies = [
            scenario(name).draw(np.random.default_rng(seed), scenario(name).n).study() for seed in seeds
        ]
        return seconds(lambda: [ct.chisel(study, progress=False, **method) for study in studies]) / len(
            studies
        )

    def recipe(estimator, split):
        return {
            "scorer": ct.scorers.EstimatorScorer(estimator, "ipw"),
            "strategy": ct.strategies.Paper(split),
            "test": "normal",
        }

    run("constant", [0])
    for name, split, seeds in (("linear-01", 0.1, range(3)), ("linear-10", 0.2, range(5))):
        ours, lasso = run(name, seeds), run(name, seeds, **recipe(LassoCV(), split))
        print(f"{name}: default {ours:.2f} s, LassoCV {lasso:.2f} s, ratio {ours / lasso:.2f}")


def two_jobs():
    """The arena's trials of 6,000 rows, in series and on two cores, once the worker has started."""
    tasks = [task for task in arena.tasks(arena.packaged_pools(), 1) if task.n == 6000]
    studies = [ct.Study(task.x, task.y, task.treatment, 0.5) for task in tasks]

    def run(study, jobs, cutoff=0.0):
        strategy = ct.strategies.Searches(jobs=jobs)
        return seconds(lambda: ct.chisel(study, cutoff, strategy=strategy, progress=False))

    start = run(studies[0], 2, cutoff=10.0)
    one, two = np.sum([(run(study, 1), run(study, 2)) for study in studies], axis=0)
    print(f"two jobs: {two / one:.2f} times {one / len(studies):.1f} s; the first run took {start:.0f} s")


def one_size(n):
    ct.chisel(scenario("constant").draw(np.random.default_rng(0), 1000).study(), progress=False)
    rng = np.random.default_rng(0)
    x, arm = rng.standard_normal((n, 100)), rng.integers(2, size=n)
    study = ct.Study(x, rng.standard_normal(len(x)) + arm * (0.18 * x[:, :5].sum(axis=1) - 0.5), arm, 0.5)
    return seconds(lambda: ct.chisel(study, progress=False)), peak_bytes(), x.nbytes


def design_checks():
    rng = np.random.default_rng(0)
    x, arm, y = rng.standard_normal((10**6, 100)), rng.integers(2, size=10**6), rng.standard_normal(10**6)
    frame = pd.DataFrame((9 * x).astype(int)).assign(y=y, arm=arm)
    for name, build in {
        "an array": lambda: ct.Study(x, y, arm, 0.5),
        "a frame of whole numbers": lambda: ct.Study.from_frame(frame, "y", "arm", propensity=0.5),
    }.items():
        print(f"a Study of a million rows, checks included, from {name}: {seconds(build):.1f} s")


def scaling():
    small, _, _ = in_a_new_process(one_size, 100_000)
    large, peak, data = in_a_new_process(one_size, 1_000_000)
    print(f"100,000 to 1,000,000 rows: {small:.1f} s to {large:.1f} s, {large / small:.1f} times")
    print(f"peak memory {peak / 1e9:.2f} GB for {data / 1e9:.2f} GB of data")


def frozen_encoder():
    texts, positive = (part[:1000] for part in load_reviews())
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=len(texts))
    study = ct.Study(texts, rng.standard_normal(len(texts)) + arm * np.where(positive, 0.5, -0.75), arm, 0.5)
    encoder = ct.scorers.Encoder(DEFAULT_TEXT, cache=False)
    ct.chisel(ct.Study(texts[:60], study.y[:60]), scorer=ct.scorers.DefaultScorer(encoder), progress=False)
    one_pass = seconds(lambda: ct.scorers.encode(study, encoder))
    whole = seconds(lambda: ct.chisel(study, scorer=ct.scorers.DefaultScorer(encoder), progress=False))
    print(f"frozen encoder: a whole run takes {whole / one_pass:.2f} times one pass of {one_pass:.1f} s")


class LazyImages(torch.utils.data.Dataset):
    def __init__(self, n):
        self.n = n

    def __len__(self):
        return self.n

    def __getitem__(self, row):
        return torch.rand(3, 224, 224, generator=torch.Generator().manual_seed(row))


def one_image_count(n):
    """A tiny encoder keeps this quick; the images are full size."""
    from transformers import ResNetConfig, ResNetModel

    with tempfile.TemporaryDirectory() as folder:
        ResNetModel(ResNetConfig(embedding_size=8, hidden_sizes=[8, 64], depths=[1, 1])).save_pretrained(
            folder
        )
        with open(f"{folder}/preprocessor_config.json", "w") as file:
            file.write("{}")
        study = ct.Study(LazyImages(n), np.random.default_rng(0).standard_normal(n))
        encoder = ct.scorers.Encoder(folder, cache=False)
        ct.chisel(study, scorer=ct.scorers.DefaultScorer(image_encoder=encoder), progress=False)
    return peak_bytes()


def lazy_images():
    few = in_a_new_process(one_image_count, 300)
    many = in_a_new_process(one_image_count, 3000)
    print(
        f"lazy images: peak memory grows by {(many - few) / 1e6:.0f} MB, for "
        f"{2700 * 3 * 224**2 * 4 / 1e6:.0f} MB more pixels"
    )


def sparse_remarks():
    """19,000 rows of 82 columns, and the same with 30 more of remarks that are 94% blank."""
    rng, n = np.random.default_rng(0), 19_000
    plain = (
        pd.DataFrame(rng.standard_normal((n, 80)).round(3))
        .add_prefix("x")
        .assign(arm=rng.integers(2, size=n))
    )
    plain["y"] = (0.1 * plain["arm"] * (plain["x0"] - 0.3) + rng.standard_normal(n)).round(3)
    phrases = (rng.zipf(1.2, (30, n)) % 3000).astype(str).astype(object) + " was the remark"
    remarks = {f"remark {k}": np.where(rng.random(n) < 0.06, each, "") for k, each in enumerate(phrases)}
    with tempfile.TemporaryDirectory() as folder:

        def run(table):
            table.to_csv(path := f"{folder}/table.csv", index=False)
            return sum(
                seconds(
                    lambda seed=seed: ct.chisel(
                        ct.Study.from_frame(ct.read_table(path), "y", "arm", propensity=0.5),
                        seed=seed,
                        progress=False,
                    )
                )
                for seed in range(3)
            )

        run(plain[:2000])
        print(f"sparse remarks: {run(plain.assign(**remarks)) / run(plain):.2f} times the run without them")


def start_up():
    def command(*arguments):
        return seconds(
            lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True), 2
        )

    bar = command("-c", "import torch")
    print(f"import: {command('-c', 'import chisel_torch') / bar:.2f} times import torch ({bar:.1f} s)")
    print(f"with all that a run needs: {command('-c', 'from chisel_torch import chisel') / bar:.2f} times")
    print(f"help: {command('-m', 'chisel_torch', '--help') / bar:.2f} times")


PARTS = (
    bookkeeping,
    training_loop,
    default,
    two_jobs,
    design_checks,
    scaling,
    frozen_encoder,
    lazy_images,
    sparse_remarks,
    start_up,
)

if __name__ == "__main__":
    for part, _ in chosen_parts(dict.fromkeys(PARTS, 1), __doc__):
        part()
