"""Which batch size and step size come next. Nothing here imports torch."""

from tsa.schedules.auto import AutoTSA
from tsa.schedules.base import Schedule
from tsa.schedules.baselines import Constant, Diminishing, Exponential, Milestones
from tsa.schedules.constants import Constants
from tsa.schedules.dry_run import batch_sizes, dry_run
from tsa.schedules.observations import (
    GradientNoise,
    GradientSplit,
    Probe,
    Recipe,
    Savings,
    Setting,
    Step,
)
from tsa.schedules.paper import ConvexTSA, NonConvexTSA
from tsa.schedules.recipe import RecipeTSA
from tsa.schedules.rivals import CABS, AdaDamp, InnerProduct, NormTest, Seesaw

__all__ = [
    "CABS",
    "AdaDamp",
    "AutoTSA",
    "Constant",
    "Constants",
    "ConvexTSA",
    "Diminishing",
    "Exponential",
    "GradientNoise",
    "GradientSplit",
    "InnerProduct",
    "Milestones",
    "NonConvexTSA",
    "NormTest",
    "Probe",
    "Recipe",
    "RecipeTSA",
    "Savings",
    "Schedule",
    "Seesaw",
    "Setting",
    "Step",
    "batch_sizes",
    "dry_run",
]
