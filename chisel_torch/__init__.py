"""Find the subgroup for whom a treatment works, and be wrong with probability at most alpha."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chisel_torch.errors import (
    ChiselError,
    ChiselWarning,
    DesignError,
    InputError,
    OutOfMemoryError,
    ProtocolError,
)
from chisel_torch.version import __version__ as __version__

if TYPE_CHECKING:
    from chisel_torch import designs, scorers, simulation, statistics, strategies
    from chisel_torch.auditing.audit import audit
    from chisel_torch.core.chiseler import Chiseler
    from chisel_torch.data.study import Study
    from chisel_torch.files.reading import read_table
    from chisel_torch.planning.plan import plan
    from chisel_torch.results.region import Region
    from chisel_torch.results.result import Result, load
    from chisel_torch.strategies.run import chisel

__all__ = [
    "ChiselError",
    "ChiselWarning",
    "Chiseler",
    "DesignError",
    "InputError",
    "OutOfMemoryError",
    "ProtocolError",
    "Region",
    "Result",
    "Study",
    "audit",
    "chisel",
    "designs",
    "load",
    "plan",
    "read_table",
    "scorers",
    "simulation",
    "statistics",
    "strategies",
]

# Names load on first use, so that importing the package, or asking for help, does not import torch.
_HOMES = {
    "Chiseler": "core.chiseler",
    "Region": "results.region",
    "Result": "results.result",
    "Study": "data.study",
    "audit": "auditing.audit",
    "chisel": "strategies.run",
    "load": "results.result",
    "plan": "planning.plan",
    "read_table": "files.reading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
