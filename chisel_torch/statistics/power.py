"""The price of holding alpha back from the whole population."""

from scipy.special import ndtr, ndtri

from chisel_torch.errors import InputError


def worst_case_power_loss(share: float, alpha: float = 0.05) -> float:
    """The most power lost against the global t-test, when it gets only ``share`` of alpha.

    Args:
        alpha: the run's whole alpha.

    Examples:
        >>> round(worst_case_power_loss(0.5, 0.05), 3)
        0.125
    """
    if not (0 <= share <= 1 and 0 < alpha < 1):
        raise InputError(f"share must be from 0 to 1 and alpha between 0 and 1, not {share} and {alpha}.")
    return float(2 * ndtr((ndtri(alpha) - ndtri(share * alpha)) / 2) - 1)
