"""Skip the work that a model spends on padding. Start reading at `handle.py`."""

from tsa.unpadding.guards import paused
from tsa.unpadding.handle import Unpadding, unpad
from tsa.unpadding.summary import UnpaddingSummary

__all__ = ["Unpadding", "UnpaddingSummary", "paused", "unpad"]
