"""The errors and warnings that users can catch and filter."""

import importlib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

#: More would fill the screen, and likely have one cause.
_MOST_FAULTS = 50


class ChiselError(Exception):
    """Base class of every error that this package raises on purpose."""


class InputError(ChiselError, ValueError):
    """Data, settings or a file cannot be used as given."""


class DesignError(InputError):
    """The data contradict the design that was stated, so no certificate could be trusted."""


class ProtocolError(ChiselError, RuntimeError):
    """A call would break a rule that the guarantee rests on."""


class BudgetError(ProtocolError, ValueError):
    """A test asks for a level, or a sample size, that is not allowed."""


class MissingExtraError(ChiselError, ImportError):
    """An optional dependency is not installed."""


class OutOfMemoryError(ChiselError, MemoryError):
    """The memory of the host or of a device ran out. A checkpoint keeps all steps before."""


class ChiselWarning(UserWarning):
    """The run goes on, but the result may not mean what was intended."""


def refuse_all(faults: Iterable[str], error: type[InputError] = InputError) -> None:
    """Raise one ``error`` for all of these, if there are any, so that they can be mended at once."""
    faults = list(faults)
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"There are {len(faults) - _MOST_FAULTS:,} more such faults."]
    if faults:
        raise error("\n".join(faults))


def warn(message: str | Warning) -> None:
    """Give a warning, by default a ChiselWarning, that points to the user's line however deep it arises."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ChiselWarning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module}, from the extra '{extra}'. Install it with "
            f'`pip install {module}`, or with `pip install ".[{extra}]"` in a clone of chisel_torch.'
        ) from error
