"""The building blocks of the typed configs."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from tsa.limits import MAX_BATCH


class Section(BaseModel):
    """A part of the config: no unknown key, no NaN, and no value converted from another type."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True
    )


Count = Annotated[int, Field(ge=1, le=MAX_BATCH)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Text = Annotated[str, Field(min_length=1)]
