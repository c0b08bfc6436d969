"""Scorers learn where the effect is high, from revealed rows only."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chisel_torch.scorers.base import FixedScorer, Scorer
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.encoders.columns import encode
from chisel_torch.scorers.encoders.encoder import Encoder
from chisel_torch.scorers.encoders.finetune import FineTuned
from chisel_torch.scorers.encoders.views import Appearance, Gradients, View
from chisel_torch.scorers.estimator import EstimatorScorer
from chisel_torch.scorers.models import Model, Prediction
from chisel_torch.scorers.needs import Needs
from chisel_torch.scorers.neural.backbones import mlp, small_cnn
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.neural.scorer import NeuralScorer
from chisel_torch.scorers.quick import QuickScorer
from chisel_torch.scorers.rules.box import BoxScorer
from chisel_torch.scorers.rules.concepts import Concepts
from chisel_torch.scorers.rules.points import PointsScorer
from chisel_torch.scorers.rules.topics import Topics
from chisel_torch.scorers.targets import pseudo_outcomes

if TYPE_CHECKING:
    from chisel_torch.scorers.neural.heads import Direct, DRLearner, Head, RLearner, TARNet, TLearner

__all__ = [
    "Appearance",
    "BoxScorer",
    "Concepts",
    "DRLearner",
    "DefaultScorer",
    "Direct",
    "Encoder",
    "EstimatorScorer",
    "FineTuned",
    "FixedScorer",
    "Gradients",
    "Hardware",
    "Head",
    "Model",
    "Needs",
    "NeuralScorer",
    "PointsScorer",
    "Prediction",
    "QuickScorer",
    "RLearner",
    "Scorer",
    "TARNet",
    "TLearner",
    "Topics",
    "View",
    "encode",
    "mlp",
    "pseudo_outcomes",
    "small_cnn",
]


def __getattr__(name: str) -> Any:
    # The heads import Lightning, which takes seconds, so they load on first use.
    if name in __all__:
        return getattr(import_module(f"{__name__}.neural.heads"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
