"""Regroups an update's samples by length, once a check has shown that its gradient stays."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from tsa.batching.dealing import deal
from tsa.batching.denominators import Denominator, denominators
from tsa.batching.lookahead import Item, Lookahead
from tsa.batching.padding import Padding, find_padding
from tsa.batching.pool import Pool, Unpoolable
from tsa.batching.ranks import Ranks
from tsa.batching.rechecks import Rechecks
from tsa.batching.rows import columns, row_count

_NO_PADDING = "the batches have no padding"
_FAILED_CHECK = "a check with less padding failed with"
_CHECKED_ROWS = 6
_LEAST_ROWS = 8
# A column beside the sequences with more than this a row, such as an image, sets a batch's size.
_LIGHT_ROW = 64
# Less padding than this is not worth a regrouping.
_LEAST_SHARE = 0.03


class Comparison(Protocol):
    state: str | None

    @property
    def is_random(self) -> bool: ...

    def error(self, counts: Sequence[float]) -> float: ...


class Model(Protocol):
    """What the regrouper asks of the user's model and loss."""

    def obstacle(self) -> str | None: ...

    def is_compiled(self) -> bool: ...

    def compare(self, whole: Any, parts: Sequence[Any]) -> Comparison: ...


class _Doubt(Exception):
    """The check did not settle it, and a later one may."""


class _Refusal(Exception):
    """Regrouping would change the gradient."""


class Regrouper:
    """
    Args:
        model: is called only when there is padding to ask about.
        weighs_all: whether the user's own batches too are weighted by what the loss averages
            over, so that an update has the gradient of one large batch.
        deals: False only weighs.

    Attributes:
        denominator: what the loss averages over; None unless the last check found that.
        obstacle: why the batches are left alone, once that is known.
        positions: the real ones in the batches so far, those computed, and the user's.
    """

    def __init__(
        self, model: Callable[[], Model], ranks: Ranks, weighs_all: bool = False, deals: bool = True
    ) -> None:
        self._model, self._ranks = model, ranks
        self._weighs_all, self._deals = weighs_all, deals
        self.rechecks = Rechecks()
        self.paddings: list[Padding] = []
        self.denominator: Denominator | None = None
        self.obstacle: str | None = None
        self.is_refused = self._is_compiled = False
        self.positions = [0, 0, 0]
        self._checked_share = 0.0

    @property
    def padding_share(self) -> float:
        """Of the user's positions, as far as regrouping can cut it."""
        real, _, users = self.positions
        if self.denominator is None or not (self.paddings and self._deals):
            return 0.0
        return 1 - real / users if users else self._checked_share

    def check(self, upcoming: Lookahead, step: int) -> None:
        """At an update's start. Every process must call it, and all come to one verdict."""
        is_active = self.denominator is not None
        is_due = self.rechecks.is_due(step)
        if self.is_refused or (self._ranks.all(not is_due) if is_active else not is_due):
            return
        self.denominator, self.obstacle = None, None
        candidates = self._candidates(upcoming)
        try:
            if not self._ranks.all(bool(candidates)):
                raise _Doubt(self.obstacle or _NO_PADDING)
            self._find_denominator(_first_batches(upcoming), candidates)
        except (_Doubt, _Refusal) as error:
            self.obstacle, self.is_refused = str(error), isinstance(error, _Refusal)
        for obstacle, is_refused in self._ranks.gather((self.obstacle, self.is_refused)):
            self.obstacle, self.is_refused = (
                self.obstacle or obstacle,
                self.is_refused or is_refused,
            )
        if self.obstacle:
            self.denominator, self.paddings = None, []
        has_failed = (self.obstacle or "").startswith(_FAILED_CHECK)
        if has_failed and self.rechecks.misses == 1 and self._ranks.rank == 0:
            warnings.warn(f"The batches are not regrouped: {self.obstacle}.", stacklevel=2)
        if is_active and self.obstacle and not self.is_refused:
            self.rechecks.misses = 0
        self.rechecks.note_check(step, has_found=not self.obstacle)

    def regroup(self, upcoming: Lookahead, count: int, halfway: int = 0) -> None:
        """Deal out the next `count` batches, which make one update.

        Args:
            halfway: no sample crosses from these first batches to the rest.
        """
        if (denominator := self.denominator) is None:
            return
        is_by_rows = denominator.column is None and not self.paddings
        if is_by_rows and any(_has_heavy_rows(columns(item.batch)) for item in upcoming.peek(1)):
            # Only an epoch's last batch has another weight. That is not worth holding k of them.
            return
        items = upcoming.peek(count)
        if not items or any(item.role != "own" for item in items):
            return
        if not self._weighs_all:
            # An epoch's last, smaller batch keeps the weight that the user's run gives it.
            size = row_count(items[0].batch)
            items = list(takewhile(lambda item: row_count(item.batch) == size, items))
        batches, positions = [item.batch for item in items], [0, 0, 0]
        try:
            if self._deals and self.paddings:
                halves = filter(None, (batches[:halfway], batches[halfway:]))
                batches = [b for half in halves for b in self._dealt(half, positions)]
            counts = [denominator.count(batch) for batch in batches]
        except (Unpoolable, IndexError):
            self.rechecks.due_at = 0
            return
        # A batch with nothing to average over would have no loss.
        if min(counts) > 0:
            for item, batch, counted in zip(items, batches, counts, strict=True):
                item.batch, item.role = batch, "dealt"
                item.weight = counted * len(counts) / sum(counts)
            self._add_positions(positions)

    def count_own(self, item: Item) -> None:
        """Note a batch that goes to its step as it is, so that `positions` covers the whole run."""
        if item.role == "own" and self.paddings:
            with suppress(AttributeError, IndexError, RuntimeError):
                batch = columns(item.batch)
                for padding in self.paddings:
                    lengths = padding.row_lengths(batch)
                    padded = len(lengths) * padding.width(batch)
                    self._add_positions([int(lengths.sum()), padded, padded])

    def state_dict(self) -> dict[str, Any]:
        return {
            "rechecks": self.rechecks.state_dict(),
            "paddings": [padding.plain() for padding in self.paddings],
            "denominator": self.denominator and list(self.denominator),
            "verdict": [self.obstacle, self.is_refused, self._is_compiled, self._checked_share],
            "positions": list(self.positions),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rechecks.load_state_dict(state["rechecks"])
        self.paddings = [Padding.from_plain(plain) for plain in state["paddings"]]
        self.denominator = state["denominator"] and Denominator(*state["denominator"])
        self.obstacle, self.is_refused, self._is_compiled, self._checked_share = state["verdict"]
        self.positions = list(state["positions"])

    def _add_positions(self, positions: list[int]) -> None:
        self.positions = [a + b for a, b in zip(self.positions, positions, strict=True)]

    def _dealt(self, batches: list[Any], positions: list[int]) -> list[Any]:
        pool = Pool(batches, self.paddings)
        lengths = pool.rounded_lengths(coarse=self._is_compiled)
        padded = {member.column for padding in self.paddings for member in padding.members}
        others = [column for index, column in enumerate(pool.columns) if index not in padded]
        is_even = _has_heavy_rows(others) or self._is_compiled
        dealt = []
        for rows in deal(lengths, len(batches), pool.widths, is_even):
            # Longest first, as `pack_padded_sequence` wants them.
            rows = rows[np.argsort(-pool.lengths[0][rows], kind="stable")]
            widths = lengths[:, rows].max(1)
            dealt.append(pool.batch(rows, widths))
            positions[1] += len(rows) * int(widths.sum())
        positions[0] += sum(int(each.sum()) for each in pool.lengths)
        positions[2] += pool.positions
        return dealt

    def _candidates(self, upcoming: Lookahead) -> list[list[Padding]]:
        """Readings of the batches. A column such as one-hot labels only looks padded."""
        try:
            # A batch that cannot be taken apart is not worth holding a second one for.
            Pool([item.batch for item in upcoming.peek(1)])
            found = find_padding([columns(batch) for batch in _first_batches(upcoming)])
        except (Unpoolable, IndexError, RuntimeError, ValueError):
            self.obstacle = "not all parts of a batch have one row for each sample, batch first"
            return []
        varying = [padding for padding in found if not padding.is_fixed]
        readings = [found, [p for p in found if not p.is_fixed or p is found[0]], varying]
        distinct = [each for i, each in enumerate(readings) if each not in readings[:i]]
        return [each for each in distinct if each or self._weighs_all]

    def _find_denominator(self, batches: list[Any], candidates: list[list[Padding]]) -> None:
        model = self._model()
        if obstacle := model.obstacle():
            raise _Refusal(obstacle)
        self._is_compiled, errors = model.is_compiled(), []
        for paddings in candidates:
            try:
                return self._try(model, Pool(batches, paddings))
            except (_Doubt, _Refusal) as error:
                errors.append(error)
            except Unpoolable:
                errors.append(_Doubt("the batches differ in more than their padding"))
            except Exception as error:
                errors.append(_Doubt(f"{_FAILED_CHECK} {error!r}"))
        raise errors[0]

    def _try(self, model: Model, pool: Pool) -> None:
        """Compare some rows at the user's width with the shorter and the longer of them, cut."""
        lengths, everything = pool.rounded_lengths(), pool.batch()
        options = {
            d: d.by_row(everything).cpu().numpy() for d in denominators(everything, pool.paddings)
        }
        share = 1 - sum(int(each.sum()) for each in pool.lengths) / (pool.positions or 1)
        if not pool.paddings and len(options) == 1:
            self.denominator, self.paddings = Denominator(), []
            return
        if share < _LEAST_SHARE and not self._weighs_all:
            raise _Doubt(_NO_PADDING)
        order = np.argsort(-lengths.sum(0), kind="stable")
        rows = order[np.linspace(0, len(pool) - 1, min(_CHECKED_ROWS, pool.sizes[0])).astype(int)]
        if pool.paddings:
            rows = rows[np.argsort(-pool.lengths[0][rows], kind="stable")]
        chosen = [
            part for part in np.split(rows, [len(rows) - max(1, len(rows) // 3)]) if len(part)
        ]
        widths = [lengths[:, part].max(1) for part in chosen]
        is_cut = np.min(widths, axis=0) < np.array(pool.widths)
        if pool.paddings and not is_cut.any():
            raise _Doubt(_NO_PADDING)
        parts = [pool.batch(part, each) for part, each in zip(chosen, widths, strict=True)]
        found = model.compare(pool.batch(rows), parts)
        if found.state:
            raise _Refusal(f"the step changes {found.state}")
        if found.is_random:
            raise _Refusal(
                "the loss draws random numbers beside dropout's, so it cannot be checked. Draw "
                "them in the data set or the collate function"
            )
        shares = {}
        for option in options:
            if min(counts := [option.count(part) for part in parts]) > 0:
                shares[option] = np.array(counts) / sum(counts)
        errors = {option: found.error(list(each)) for option, each in shares.items()}
        if not all(map(math.isfinite, errors.values())):
            raise _Doubt("the loss of a few samples was not finite")
        best = min(errors, key=errors.__getitem__)
        if errors[best] > 1:
            raise _Refusal(
                "the loss changes with the padding or with the other samples of its batch. It must "
                "be one masked mean, over samples or over tokens"
            )
        ours = options[best] / options[best].sum()
        for option, each in shares.items():
            theirs = options[option] / options[option].sum()
            if np.allclose(each, shares[best]) and np.abs(ours - theirs).sum() > 0.1:
                raise _Doubt("a few samples did not show what the loss averages over")
        self.paddings = [
            p for p, cut in zip(pool.paddings, is_cut, strict=True) if cut or not p.is_fixed
        ]
        self.denominator, self._checked_share = best, share


def _first_batches(upcoming: Lookahead) -> list[Any]:
    """Two, or more if they are so small that they may have no padding by chance."""
    rows = next((row_count(item.batch) for item in upcoming.peek(1)), None) or _LEAST_ROWS
    return [item.batch for item in upcoming.peek(max(2, _LEAST_ROWS // rows))]


def _has_heavy_rows(found: Sequence[Any]) -> bool:
    arrays = (column for column in found if isinstance(column, Tensor | np.ndarray))
    return any(math.prod(array.shape[1:]) > _LIGHT_ROW for array in arrays)
