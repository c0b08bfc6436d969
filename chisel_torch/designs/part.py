"""What every part of a design answers for."""

from collections.abc import Iterable
from enum import Enum
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.errors import InputError


class Method(Enum):
    """The methods that are valid only for some designs."""

    EXACT_TEST = "An exact test"
    MEDIAN = "A median"
    SIMULTANEOUS_SPLITTING = "Simultaneous splitting"
    FINDABLE_EFFECT = "The estimate of what a run would have found"


ALL_METHODS = frozenset(Method)


class Part:
    """One aspect of a design, as a frozen dataclass. Each default is the cautious one.

    Attributes:
        arguments: for each argument that holds one value a row, what a message calls it.
        allows: the methods that stay valid with this part.
        truncates: whether a test that has failed may make later ones easier to pass.
    """

    arguments: ClassVar[dict[str, str]] = {}
    allows: ClassVar[frozenset[Method]] = frozenset()
    truncates: ClassVar[bool] = True

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        """This part, if the ``given`` arguments of a study ask for it."""
        return None

    @property
    def name(self) -> str:
        """What a refusal calls the part, as in "A median takes no weights"."""
        return type(self).__name__

    def permits(self, method: Method) -> bool:
        """Whether ``method`` is valid with this part."""
        return method in self.allows

    def doubts(self, context: Context) -> Iterable[str]:
        """Reasons in this ``context`` why no certificate could be trusted. The study is then refused."""
        return ()

    def remarks(self, context: Context) -> Iterable[str]:
        """Warnings about what looks odd in this ``context``, but cannot make a certificate false."""
        return ()

    def statements(self) -> Iterable[str]:
        """Sentences that the verdict must add. They are no warnings."""
        return ()

    def facts(self, context: Context) -> dict[str, Any]:
        """Plain values for ``Result.settings``, given the ``context`` of the run."""
        return {}

    def overview(self) -> dict[str, str]:
        """Lines for the card that a notebook shows of a study. None may hold the value of a row."""
        return {}

    def digest(self) -> dict[str, Any]:
        """All that the study's fingerprint must cover, by name."""
        return {type(self).__name__: vars(self)}

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """What a scorer gets of these revealed ``rows``, by the names that it has in ``Rows``."""
        return {}


#: What a refusal calls each argument that asks for a part.
_ASKED_FOR = {
    "event": "a time to an event",
    "choose_arm": "a choice of arm",
    "strata": "strata",
    "cap": "a cap",
    "guardrails": "guardrails",
    "proxy": "a proxy",
}


def refuse_beside(given: Arguments, part: str, **reasons: str) -> None:
    """Refuse a ``part`` if any of these other arguments is given. Each has the reason, and the way on."""
    for name, reason in reasons.items():
        value = given.options.get(name)
        if not (value is None or value is False or (isinstance(value, list | tuple | dict) and not value)):
            raise InputError(f"{part} cannot be combined with {_ASKED_FOR[name]}. {reason}")
