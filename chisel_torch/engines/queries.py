"""Run queries with progress, and with errors that name the cause and hold no password."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselError, InputError

#: Rows that stream by are scored so many at a time.
_BATCH = 200_000
_PASSWORD = re.compile(r"(://[^/:\s]*:)\S*@|((?:password|pwd|token|secret)\w*=)[^&\s]*", re.IGNORECASE)


def without_password(text: str) -> str:
    """The text, with that of any URL in it masked."""
    return _PASSWORD.sub(lambda found: f"{found[1]}***@" if found[1] else f"{found[2]}***", text)


@contextmanager
def asking(what: str, progress: bool) -> Iterator[None]:
    """While the engine works on this, the time goes up on a line. Any error becomes one of ours."""
    done = threading.Event()
    with progress_bar(desc=what, bar_format="{desc}: {elapsed}", disable=not progress, leave=False) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        except (ChiselError, MemoryError):
            raise
        except Exception as error:  # Each driver has classes of its own.
            cause = without_password(str(error).strip().partition("\n")[0])
            raise InputError(
                f"{what} failed in the engine, and nothing was certified or written. Check the connection "
                f"and the table, and run it again with the same seed. {type(error).__name__}: {cause}"
            ) from None
        finally:
            done.set()
            ticker.join()


def fetched(table: Any, what: str, progress: bool) -> pd.DataFrame:
    with asking(what, progress):
        return table.to_pyarrow().to_pandas(self_destruct=True)


def streamed(table: Any, what: str, progress: bool) -> Iterator[Any]:
    """The table's rows, in batches of Arrow."""
    with asking(what, False):
        batches = iter(table.to_pyarrow_batches(chunk_size=_BATCH))
    with progress_bar(desc=what, unit=" rows", unit_scale=True, disable=not progress, leave=False) as bar:
        while True:
            with asking(what, False):
                batch = next(batches, None)
            if batch is None:
                return
            bar.update(len(batch))
            yield batch
