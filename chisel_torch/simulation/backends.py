"""Clusters for simulations, as joblib backends."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import parallel_config
from joblib.parallel import ParallelBackendBase

from chisel_torch.errors import InputError, require
from chisel_torch.strategies.workers import processes


@contextmanager
def running_on(backend: str, jobs: int) -> Iterator[None]:
    """Make joblib use this backend. Dask and Ray join the cluster that their variable names, or start one."""
    chosen: Any = backend
    local: dict[str, Any]
    workers = processes(jobs)
    with ExitStack() as stack:
        if backend == "dask":
            distributed = require("distributed", "dask", "The Dask backend")
            local = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
            remote = require("dask", "dask", "The Dask backend").config.get("scheduler-address", None)
            stack.enter_context(distributed.Client(**({} if remote else local)))
        elif backend == "ray":
            ray = require("ray", "ray", "The Ray backend")
            local = {
                "address": "local",
                "num_cpus": workers,
                "include_dashboard": False,
            }
            stack.enter_context(ray.init(**({} if os.environ.get("RAY_ADDRESS") else local)))
            chosen = _RayBackend(ray)
        try:
            stack.enter_context(parallel_config(chosen))
        except ValueError as error:
            raise InputError(f"The backend is wrong: {error}") from None
        yield


class _RayBackend(ParallelBackendBase):
    """Ray's own backend for joblib cannot hand back results as they come, which the log of runs needs."""

    supports_retrieve_callback = True

    def __init__(self, ray: Any) -> None:
        super().__init__(nesting_level=0)
        self._cores = int(ray.cluster_resources()["CPU"])
        # A task that asks for no GPU is shown none. Each takes its share of them, as it does of the cores.
        gpus = min(ray.cluster_resources().get("GPU", 0) / self._cores, 1)
        self._call = ray.remote(num_gpus=math.floor(100 * gpus) / 100)(lambda work: work())

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs if n_jobs > 0 else self._cores

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        future = self._call.remote(func).future()
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future[Any]) -> Any:
        return out.result()
