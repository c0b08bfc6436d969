"""The checks. Each gives figures, and the most that each may be."""

import gc
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

import chisel_torch as ct
from benchmarks.devices import work
from benchmarks.devices.machine import Machine
from chisel_torch.core.rows import Batch
from chisel_torch.scorers import DefaultScorer, Direct, Hardware, NeuralScorer
from chisel_torch.scorers.neural.trainer import OnlineTrainer

#: How much longer than plain torch the package may take.
OVERHEAD = 1.2
chisel = partial(ct.chisel, progress=False)


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    most: float
    is_timing: bool = False


def plain_steps(backbone: nn.Module, batches: list[Batch], device: Any) -> Callable[[], None]:
    """A training loop as anyone would write it, ready to be timed."""
    network = nn.Sequential(backbone, nn.Linear(backbone.width, 1)).to(device)
    optimizer = torch.optim.AdamW(network.parameters())
    batches = [batch.to(device) for batch in batches]

    def loop() -> None:
        for batch in batches:
            optimizer.zero_grad()
            nn.functional.mse_loss(network(batch.x)[:, 0], batch.y).backward()
            optimizer.step()

    loop()  # The first steps choose their kernels.
    return loop


def one_batch(x: torch.Tensor) -> Batch:
    return Batch(x, torch.ones(len(x)), None, None, torch.arange(len(x)))


def random_images(machine: Machine) -> Batch:
    return one_batch(torch.rand(machine.sizes.batch, 3, machine.sizes.side, machine.sizes.side))


def loop(machine: Machine) -> Iterator[Figure]:
    batches = [random_images(machine).to(machine.device)] * machine.sizes.timed_steps
    plain = plain_steps(work.ResNet(machine.sizes), batches, machine.device)
    backbone = work.ResNet(machine.sizes)
    head = Direct(nn.Sequential(backbone, nn.Linear(backbone.width, 1)), whole=True)
    trainer = OnlineTrainer(head, Hardware().fabric())

    def ours() -> None:
        with trainer.fitting(1, len(batches)):
            trainer.train(batches)
            trainer.end_epoch(0.0)

    ours()
    ratio = statistics.median(machine.seconds(ours) / machine.seconds(plain) for _ in range(5))
    yield Figure("Training loop: time, against plain torch", ratio, OVERHEAD, True)


def encoder(machine: Machine) -> Iterator[Figure]:
    study = work.images(machine.sizes)
    network = work.ResNet(machine.sizes).eval()
    passed = []
    network.register_forward_hook(lambda _, inputs, __: passed.append((len(inputs[0]), inputs[0].is_cpu)))
    one_pass = machine.seconds(lambda: ct.scorers.encode(study, image=network))
    passed.clear()
    whole = machine.seconds(lambda: chisel(study, scorer=DefaultScorer(image_encoder=network)))
    yield Figure("Frozen encoder: time, against one pass", whole / one_pass, OVERHEAD, True)
    # A few rows are encoded again, to check that the encoder repeats itself.
    yield Figure("Frozen encoder: passes of each row", sum(n for n, _ in passed) / len(study), 1.05)
    yield Figure("Frozen encoder: batches on the CPU", sum(on_cpu for _, on_cpu in passed), 0)


def waits(machine: Machine) -> Iterator[Figure]:
    study = work.table(machine.sizes)
    epochs: list[list[int]] = []

    class Counting(Direct):
        def on_train_epoch_start(self) -> None:
            epochs.append([])

        def on_train_batch_end(self, *_: Any) -> None:
            epochs[-1].append(waited())

    for name, collate_fn in (("rows on the device", None), ("rows sent in batches", stacked)):
        epochs.clear()
        with machine.counting_waits() as waited:
            scorer = NeuralScorer(Counting(work.perceptron()), epochs=1, batch_size=32, collate_fn=collate_fn)
            chiseler = ct.Chiseler(scorer.prepare(study))
            chiseler.reveal_random(300)
            scorer.fit(chiseler)
            before = waited()
            torch.ones(1, device=machine.device).item()
            yield Figure(f"Waits, {name}: a planted one is missed", waited() == before, 0)
        yield Figure(f"Waits, {name}: in each step", float(np.diff(epochs[0]).mean()), 0)


def stacked(rows: list[Any]) -> torch.Tensor:
    return torch.as_tensor(np.stack(rows))


def memory(machine: Machine) -> Iterator[Figure]:
    at_starts = []

    class Watching(Direct):
        def setup(self, stage: str) -> None:
            at_starts.append(machine.bytes_in_use())

    network = work.perceptron()
    scorer = NeuralScorer(Watching(network), epochs=1)
    study = work.table(machine.sizes)
    gc.collect()
    gc.disable()  # A copy must go at once, and not when cycles are next collected.
    try:
        chisel(study, 10.0, scorer=scorer, strategy=ct.strategies.Searches(4))
    finally:
        gc.enable()
    # By the second search, CUDA's libraries have taken their own workspace.
    growth = np.ptp(at_starts[1:]) / sum(each.nbytes for each in network.parameters())
    # One frozen copy may stay, with its last layer.
    yield Figure("Memory: growth over four searches, in copies of the network", growth, 1.5)


@contextmanager
def with_tf32() -> Iterator[None]:
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def members(machine: Machine) -> Iterator[Figure]:
    study = work.table(machine.sizes)
    scorer = NeuralScorer(Direct(work.perceptron()), epochs=2)
    with with_tf32(), tempfile.TemporaryDirectory() as folder:
        result = chisel(study, scorer=scorer, strategy=ct.strategies.Adaptive())
        result.save(f"{folder}/run")
        region = ct.load(f"{folder}/run").region
        on_cpu = region.contains(study.x)
        module = region.to_module().to(machine.device)
        others = {
            "the device": region.contains(study.x, device=machine.device),
            "to_module() on the device": module(torch.as_tensor(study.x).to(machine.device)).cpu().numpy(),
        }
    yield Figure("Members: nothing is certified", not result.certified, 0)
    yield Figure(
        "Members: tested rows that the CPU leaves out", int((~on_cpu[result.reveal_step < 0]).sum()), 0
    )
    for name, inside in others.items():
        yield Figure(
            f"Members: rows that differ between the CPU and {name}", int((inside != on_cpu).sum()), 0
        )


@contextmanager
def deterministic() -> Iterator[None]:
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def half_precision(precision: str, machine: Machine) -> Iterator[Figure]:
    study = work.table(machine.sizes)
    steps_left = [np.inf]

    class Interrupted(ct.strategies.Together):
        def step(self, *arguments: Any) -> bool:
            steps_left[0] -= 1
            if steps_left[0] < 0:
                raise KeyboardInterrupt
            return super().step(*arguments)

    scorer = NeuralScorer(Direct(work.perceptron()), epochs=2, hardware=Hardware(precision=precision))
    run = partial(chisel, study, scorer=scorer, strategy=Interrupted())

    def differs(one: ct.Result, other: ct.Result) -> bool:
        return not np.array_equal(one.reveal_step, other.reveal_step) or one.bound != other.bound

    with deterministic(), tempfile.TemporaryDirectory() as folder:
        first = run()
        second = run()
        steps_left[0] = 2
        with suppress(KeyboardInterrupt):
            run(checkpoint=folder)
        was_stopped = steps_left[0] < 0
        steps_left[0] = np.inf
        resumed = run(checkpoint=folder)
    yield Figure(f"{precision}: nothing is certified", not first.certified, 0)
    yield Figure(f"{precision}: one seed gives two results", differs(first, second), 0)
    yield Figure(f"{precision}: a resumed run differs", not was_stopped or differs(first, resumed), 0)


def end_to_end(
    name: str,
    machine: Machine,
    study: ct.Study,
    build: Callable[..., nn.Module],
    batch: Batch,
    **options: Any,
) -> Iterator[Figure]:
    sizes = machine.sizes
    scorer = NeuralScorer(Direct(build(sizes)), epochs=2, batch_size=sizes.batch, **options)
    start = time.perf_counter()
    result = chisel(study, scorer=scorer)
    # Two such runs and the other checks must end within eight minutes.
    yield Figure(f"{name}: seconds for {len(study):,} rows", time.perf_counter() - start, 150, True)
    yield Figure(f"{name}: nothing is certified", not result.certified, 0)
    steps = sizes.timed_steps
    on_device = machine.seconds(plain_steps(build(sizes), [batch] * steps, machine.device)) / steps
    on_cpu = machine.seconds(plain_steps(build(sizes), [batch], "cpu"))
    yield Figure(f"{name}: time of a step, against the CPU", on_device / on_cpu, 1, True)


def resnet(machine: Machine) -> Iterator[Figure]:
    return end_to_end("ResNet", machine, work.images(machine.sizes), work.ResNet, random_images(machine))


def transformer(machine: Machine) -> Iterator[Figure]:
    study = work.texts(machine.sizes)
    batch = one_batch(work.tokenized(study.x[: machine.sizes.batch]))
    return end_to_end("Transformer", machine, study, work.Transformer, batch, collate_fn=work.tokenized)


CHECKS: dict[str, Callable[[Machine], Iterator[Figure]]] = {
    "loop": loop,
    "encoder": encoder,
    "waits": waits,
    "memory": memory,
    "members": members,
    "bfloat16": partial(half_precision, "bf16-mixed"),
    "float16": partial(half_precision, "16-mixed"),
    "resnet": resnet,
    "transformer": transformer,
}
