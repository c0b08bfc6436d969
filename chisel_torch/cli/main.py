"""The command line. This module imports nothing heavy, so that help is instant."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from chisel_torch.cli.flags import parse
from chisel_torch.errors import ChiselError

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def say(text: Any, *, aside: bool = False) -> None:
    """Print, with control characters spelt out so that a user's text cannot drive the terminal."""
    stream = sys.stderr if aside else sys.stdout
    safe = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))
    encoding = stream.encoding or "utf-8"
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 whether or not a subgroup is certified, 2 for bad input, and 1 for a fault of ours."""
    flags = parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", aside=True)
        try:
            import_module(f"chisel_torch.cli.{flags.pop('command')}").main(flags)
        except (ChiselError, OSError) as error:
            say(f"Error: {error}", aside=True)
            return 2
        except MemoryError as error:
            say(f"Error: {str(error) or 'The memory ran out. Free some, or use fewer rows.'}", aside=True)
            return 2
        except KeyboardInterrupt:
            say("Interrupted.", aside=True)
            return 130
        except Exception as error:
            if os.environ.get("CHISEL_TRACEBACK"):
                raise
            say(
                f"Error: chisel-torch met a fault of its own ({type(error).__name__}). "
                "Run it again with CHISEL_TRACEBACK=1 to see where, and report that.",
                aside=True,
            )
            return 1
    return 0
