"""Skips padded positions inside a model's forward pass. Start reading at `handle.py`."""

from tsa.unpadding.handle import Unpadding, paused, unpad
from tsa.unpadding.summary import UnpaddingSummary

__all__ = ["Unpadding", "UnpaddingSummary", "paused", "unpad"]
