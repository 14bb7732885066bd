"""Which batch size and step size come next. Nothing here imports torch."""

from tsa.schedules.base import Schedule
from tsa.schedules.baselines import Constant, Diminishing, Exponential
from tsa.schedules.constants import Constants
from tsa.schedules.dry_run import batch_sizes, dry_run
from tsa.schedules.observations import GradientNoise, Probe, Setting, Step
from tsa.schedules.paper import ConvexTSA, NonConvexTSA

__all__ = [
    "Constant",
    "Constants",
    "ConvexTSA",
    "Diminishing",
    "Exponential",
    "GradientNoise",
    "NonConvexTSA",
    "Probe",
    "Schedule",
    "Setting",
    "Step",
    "batch_sizes",
    "dry_run",
]
