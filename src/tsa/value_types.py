"""Annotations with bounds, against which tsa-train checks the values of a config."""

from typing import Annotated

from pydantic import Field

from tsa.limits import MAX_BATCH

Count = Annotated[int, Field(ge=1, le=MAX_BATCH)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Text = Annotated[str, Field(min_length=1)]
