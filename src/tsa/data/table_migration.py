"""How tables were read up to release 0.3.0. A run that was started then keeps its samples."""

import math
import re

import numpy as np

from tsa.data.table_cells import is_missing, looks_numeric, read_numbers
from tsa.data.table_columns import Column
from tsa.data.table_files import Row
from tsa.data.table_layout import is_remark, new_label

_SUM = re.compile(
    r"(grand |sub)?total[se]?\b.*|(sum|summe|gesamt|mean|average|avg|count|итого|合計|合计)\W*",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(?i:(?:.*[ _.-])?(?:id|uuid|no\.?|nr\.?)|#|idx|index|key|row ?(?:num(?:ber)?)?"
    r"|unnamed(?:: \d+)?|serial)|.*[a-z]I[dD]"
)


def drop_old_footer(body: list[Row], width: int) -> None:
    """Remove the last rows if they are remarks or named like a sum, and then one unnamed sum."""
    while _SUM.fullmatch(new_label(body)) or is_remark(body, width):
        body.pop()
    if body and all(_is_sum(body, at) for at, cell in enumerate(body[-1][1]) if cell):
        body.pop()


def was_identifier(column: Column, numbers: np.ndarray | None) -> bool:
    """Return whether the column was an identifier, for a run that stored no preprocessing."""
    if column.name == "column 1" and numbers is not None:
        return len(numbers) > 2 and bool((np.diff(numbers) == 1).all())
    ends_in_id = (
        column.name.lower().endswith("id") and len(column.filled) == len(column.codes) >= 20
    )
    return ends_in_id or bool(_IDENTIFIER.fullmatch(column.name))


def _is_sum(body: list[Row], at: int) -> bool:
    cells = [row[at] for _, row in body if at < len(row) and not is_missing(row[at])]
    return looks_numeric(body[-1][1][at]) and any(
        x[-1] and np.count_nonzero(x) > 3 and math.isclose(x[:-1].sum(), x[-1], rel_tol=1e-6)
        for x in read_numbers(cells)
    )
