"""Turn the ``test`` setting into a test that is valid for the study."""

from chisel_torch.errors import InputError
from chisel_torch.statistics.base import Design, SequentialTest
from chisel_torch.statistics.discrete import BinomialTest, HypergeometricTest
from chisel_torch.statistics.normal import NormalTest, RobustTest
from chisel_torch.statistics.pairs import PairsTest

TESTS: dict[str, SequentialTest] = {
    "normal": NormalTest(),
    "robust": RobustTest(),
    "binomial": BinomialTest(),
    "hypergeometric": HypergeometricTest(),
    "pairs": PairsTest(),
    "risk-ratio": PairsTest(ratio=True),
}

# The pairs test is conservative, so "auto" takes it only where an asymptotic test is not to be trusted.
_SMALL_TRIAL = 200


def choose_test(test: str | SequentialTest, design: Design) -> SequentialTest:
    """Resolve a name, or ``"auto"``, and refuse a test that does not fit the design."""
    if test == "auto":
        names = ["binomial", "hypergeometric", *(["pairs"] if design.n <= _SMALL_TRIAL else []), "robust"]
        return next(TESTS[name] for name in names if TESTS[name].unsuitable(design) is None)
    chosen = TESTS.get(test) if isinstance(test, str) else test
    if not isinstance(chosen, SequentialTest):
        raise InputError(f"Unknown test {test!r}. Choose from auto, {', '.join(TESTS)}.")
    if reason := chosen.unsuitable(design):
        raise InputError(f"The {chosen.name} test does not fit this study: {reason}. Use test='auto'.")
    return chosen
