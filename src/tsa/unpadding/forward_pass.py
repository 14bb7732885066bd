"""One forward pass: its masks, its calls, and what each linear layer is given."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsa.unpadding.masks import IGNORED_LABEL, Mask, as_table, candidates, on_host, tensors_in
from tsa.unpadding.packed import Positions, positions_of, rows_of
from tsa.unpadding.plan import Call, Evidence, Plan, total_work
from tsa.unpadding.prices import Work, seconds
from tsa.unpadding.summary import Tally

_NO_PADDING = "the batches have no padding that a linear layer computes"


class ForwardPass:
    """It follows a plan, or is observed, or does neither and only notes its calls.

    Args:
        kind: its outermost module, and the arguments that this was given.
        fetch: brings tensors to the host. It gives None if unpadding has stopped meanwhile.
        positions: makes the `Positions` from which rows are real.

    Attributes:
        paddings: of an observed pass that has ended, by each mask that finds some.
        has_backward: whether a backward pass has gone through it.
    """

    def __init__(
        self,
        kind: str,
        plan: Plan | None,
        is_observed: bool,
        fetch: Callable[[Sequence[Tensor]], list[np.ndarray] | None],
        positions: Callable[[np.ndarray], Positions],
    ) -> None:
        self.kind, self.plan, self.is_observed = kind, plan, is_observed
        self.start = torch.autograd._get_sequence_nr()
        self.calls: dict[str, list[Call]] = defaultdict(list)
        self.linear_calls: list[Call] = []
        self.paddings: dict[Mask, np.ndarray] = {}
        self.tally, self.device = Tally(), "cpu"
        self.has_backward = False
        self._fetch, self._make_positions = fetch, positions
        self._tables: dict[tuple[str, str], Any] = {}
        self._seen: list[Tensor] = []
        self._by_masks: dict[Any, Positions | None] = {}
        self._by_content: dict[bytes, Positions] = {}
        self._gathered: tuple[Any, ...] = ()
        self._last_output: Any = None

    def note_call(self, name: str, positions: Positions | None) -> Call:
        # A call without a gradient, such as a teacher's, must not take the place of one with.
        mode = "#" if torch.is_grad_enabled() else "#-"
        earlier = sum(call.key.startswith(mode, len(name)) for call in self.calls[name])
        call = Call(f"{name}{mode}{earlier}", torch.autograd._get_sequence_nr(), positions)
        self.calls[name].append(call)
        return call

    def recomputed(self, name: str, node: Any) -> Call | None:
        """The call that activation checkpointing makes again, while autograd is at `node`."""
        calls, number = self.calls.get(name, []), node._sequence_nr()
        before, after = ([c for c in calls if (c.number <= number) is x] for x in (True, False))
        # A reentrant checkpoint's node is older than the calls in it. Other nodes are younger.
        ordered = [*after, *before] if "checkpoint" in node.name().lower() else before[::-1] + after
        return next(iter(ordered), None)

    def read_arguments(self, key: str, arguments: Any, is_outermost: bool) -> None:
        """Keep what may tell the padding, or fetch what the plan goes by."""
        groups = self.plan.work if self.plan else ()
        wanted = {mask.argument for masks in groups for mask in masks if mask.call == key}
        tables = {}
        for path, tensor in tensors_in(arguments) if wanted or self.is_observed else ():
            is_new = self.is_observed and not any(tensor is each for each in self._seen)
            if (is_new or path in wanted) and (table := as_table(tensor, is_outermost)) is not None:
                tables[key, path] = table
                self._seen.append(tensor)
        if self.is_observed:
            self._tables |= tables
        elif tables and (values := self._fetch([*tables.values()])):
            self._tables |= zip(tables, values, strict=True)
        elif tables:
            self.plan = None

    def linear_call(self, name: str, inputs: Tensor) -> Call:
        call = self.note_call(name, positions_of(inputs))
        call.shape, self.device = tuple(inputs.shape[:-1]), inputs.device.type
        if self.plan and (masks := self.plan.masks.get(call.key)):
            # A mask that the model makes inside may come only after this layer.
            key = masks, call.rows, any(mask[:2] in self._tables for mask in masks)
            if key not in self._by_masks:
                self._by_masks[key] = self._positions(masks, call.rows, self.plan)
            call.positions = call.positions or self._by_masks[key]
        if self.is_observed:
            if self._last_output is not None and self._last_output() is inputs:
                self.linear_calls[-1].feeds_layer = True
            self.linear_calls.append(call)
        return call

    def observe(self, call: Call, width: int, output: Tensor, is_trained: bool) -> None:
        products = (1 + output.requires_grad + is_trained) / 3
        call.work = Work(1, width * output.shape[-1] * products, output.shape[-1])
        self._last_output = weakref.ref(output)
        if output.requires_grad and call.rows:
            # A hook on a view is lost when the view is written to.
            base = output._base
            hooked = base if base is not None and base.numel() == output.numel() else output
            hooked.register_hook(call.note_gradient)

    def rows(self, inputs: Tensor, positions: Positions) -> Tensor:
        """The queries, keys and values share one copy of their input's real rows."""
        if positions_of(inputs) is positions:
            return rows_of(inputs, positions)
        facts = (positions, inputs._version, torch.is_grad_enabled())
        if not (self._gathered and self._gathered[0]() is inputs and self._gathered[1] == facts):
            rows = rows_of(inputs, positions)
            self._gathered = (weakref.ref(inputs), facts, weakref.ref(rows))
            return rows
        rows = self._gathered[2]()
        return rows_of(inputs, positions) if rows is None else rows

    def end(self, has_target: bool) -> str | None:
        """Why an observed pass is not worth looking into, if it is not."""
        tables, self._tables, self._seen = self._tables, {}, []
        if not self.is_observed:
            return None
        sizes = {call.rows for call in self.linear_calls}
        tables = {key: table for key, table in tables.items() if table.numel() in sizes}
        values = dict(zip(tables, on_host([*tables.values()]), strict=True))
        self.paddings = candidates(values, has_target)
        self.tally.seconds = sum(seconds(c.work, c.rows, self.device) for c in self.linear_calls)
        self.is_observed = False
        for rows in {padding.size for padding in self.paddings.values()}:
            found = {mask: each for mask, each in self.paddings.items() if each.size == rows}
            likely = (p for m, p in found.items() if m.is_likely(p) or m.fill == IGNORED_LABEL)
            self.tally.add(Tally(rows, int(np.sum(next(likely, 0)))))
            # The side and the sign of the mask are still open, so this takes the best case.
            real = rows - max(int(each.sum()) for each in found.values())
            work = total_work(call for call in self.linear_calls if call.rows == rows)
            theirs, ours = (seconds(work, rows, self.device, n) for n in (None, real))
            self.is_observed |= ours < theirs
        if self.is_observed:
            return None
        return too_small(self.device) if self.tally.padded else _NO_PADDING

    def evidence(self) -> Iterator[Evidence]:
        calls = self.linear_calls
        reached = iter(on_host([call.reached for call in calls if call.reached is not None]))
        for call in calls:
            yield call, None if call.reached is None else next(reached) > 0, self.paddings

    def _positions(self, masks: Sequence[Mask], rows: int, plan: Plan) -> Positions | None:
        tables = ((mask, self._tables.get(mask[:2])) for mask in masks)
        paddings = [m.padding(x).ravel() for m, x in tables if x is not None and x.size == rows]
        if not paddings:
            return None
        is_real = ~np.logical_and.reduce(paddings)
        work, real, tally = plan.work[tuple(masks)], int(is_real.sum()), self.tally
        theirs, ours = (seconds(work, rows, self.device, n) for n in (None, real))
        pays, is_new = (
            real > 0 and ours < theirs,
            (content := is_real.tobytes()) not in self._by_content,
        )
        tally.seconds += theirs / plan.coverage
        tally.saved_seconds += (theirs - ours) * pays
        if is_new:
            self._by_content[content] = self._make_positions(is_real)
            tally.add(Tally(positions=rows, padded=rows - real, cut=(rows - real) * pays))
        return self._by_content[content] if pays else None


def too_small(device: str) -> str:
    if device == "cpu":
        return "the model is too small, or the padding too little, for skipping it to pay"
    return "a batch does not fill the GPU, or has too little padding, for skipping it to pay"
