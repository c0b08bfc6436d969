"""How strategies spend rows and alpha."""

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model, Outcomes


def spare_rows(chiseler: Chiseler) -> int:
    """How many more rows may leave the mask with a test still possible."""
    return max(chiseler.n_masked - chiseler.min_rows, 0)


def revealed_count(chiseler: Chiseler) -> int:
    """How many rows have left the mask."""
    return chiseler.n - chiseler.n_masked


def reveal_up_to(chiseler: Chiseler, share: float) -> None:
    """Reveal rows at random until this ``share`` of all is revealed, or no more can be spared."""
    wanted = round(share * chiseler.n) - revealed_count(chiseler)
    chiseler.reveal_random(min(max(wanted, 0), spare_rows(chiseler)))


def first_split(chiseler: Chiseler, share: float) -> int:
    """A share of the rows, within what leaves something to learn from and something to test."""
    return max(min(round(share * chiseler.n), spare_rows(chiseler)), 1)


def spend_up_to(chiseler: Chiseler, total: float) -> None:
    """Test at the level that brings the alpha spent to ``total``, if such a test is allowed."""
    level = chiseler.level_to_reach(total)
    if level >= chiseler.min_alpha and chiseler.n_masked >= chiseler.min_rows and not chiseler.done:
        chiseler.test(level)


def adjust(chiseler: Chiseler, model: Model) -> None:
    """Fix the arms by the model, if that is still to do, and test residuals from its outcomes, if any."""
    if chiseler.needs_arms and (score := model.arm_score()) is not None:
        chiseler.choose_arms(score)
    if chiseler.trial and model.predict(chiseler.revealed()[:1].x).outcomes is not None:
        chiseler.adjust(Outcomes(model))


def learn_arms(chiseler: Chiseler, scorer: Scorer, share: float) -> bool:
    """Before an overall test, choose the arms, if there are any, from a random ``share`` of rows."""
    if not chiseler.needs_arms:
        return False
    chiseler.reveal_random(first_split(chiseler, share))
    adjust(chiseler, scorer.fit(chiseler))
    return True
