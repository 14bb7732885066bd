"""A `Packed` against the ordinary tensor that it stands for, under a masked loss."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tsa.unpadding  # noqa: F401
from tsa.unpadding.packed import Packed, Positions, pack, rows_of

MASK = torch.arange(5) < torch.tensor([[5], [2], [3]])
WEIGHT = torch.linspace(-1, 1, 16).view(4, 4).double()
OTHER = torch.linspace(-2, 2, 60).view(3, 5, 4).double()


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.pow(3)

    @staticmethod
    def backward(ctx, gradient):
        (x,) = ctx.saved_tensors
        return (gradient + x * 0) * 3 * x.square()


def written_through_a_view(x):
    x = x * 1
    x.view(15, 4)[:, 0] *= 2
    return Cube.apply(x)


def reshaped_in_place(x):
    x = x * 1
    x.unsqueeze_(0)
    return x[0]


def doubled_by_a_hook(x):
    x = x * 1
    if x.requires_grad:
        x.register_hook(lambda gradient: 2 * gradient)
    return x.view(15, 4).tanh().view(3, 5, 4)


def zeroed_and_summed(x):
    x = x * 1
    x[~MASK] = 0
    return x + (x + 1).sum(1, keepdim=True)


STEPS = [
    torch.tanh,
    lambda x: functional.linear(x, WEIGHT),
    lambda x: torch.addmm(WEIGHT[0], x.reshape(-1, 4), WEIGHT).view(3, 5, 4),
    lambda x: functional.layer_norm(x, (4,)),
    lambda x: functional.layer_norm(x.unflatten(2, (2, 2)), (2, 2)).flatten(2),
    lambda x: x * (x.pow(2).mean(-1, keepdim=True) + 1).rsqrt(),
    lambda x: OTHER - x,
    lambda x: 1 - x * x / 3,
    lambda x: x + OTHER[:1],
    lambda x: x + (x * MASK[..., None]).sum(1, keepdim=True),
    lambda x: x.cumsum(1),
    lambda x: x.mT.contiguous().mT.contiguous(),
    lambda x: torch.cat(x.chunk(2, -1)[::-1], -1),
    lambda x: functional.relu(x * 1, inplace=True),
    lambda x: x - x.detach() / 2,
    lambda x: x.type_as(WEIGHT).to(x.device).contiguous(),
    lambda x: checkpoint(lambda y: y.sigmoid().mT.mT * y, x, use_reentrant=False),
    lambda x: checkpoint(lambda y: functional.linear(y, WEIGHT), x, use_reentrant=True),
    Cube.apply,
    written_through_a_view,
    reshaped_in_place,
    doubled_by_a_hook,
    zeroed_and_summed,
]


def packed(values, alarms):
    positions = Positions(MASK.flatten().numpy(), lambda _, *found: alarms.extend(found), False)
    return pack(rows_of(values, positions), positions, (3, 5))


@settings(max_examples=300)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=5))
def test_any_chain_of_operations_has_the_padded_values_and_gradient(steps):
    found, alarms = [], []
    for is_packed in (False, True):
        leaf = OTHER.sin().requires_grad_()
        x = packed(leaf, alarms) if is_packed else leaf
        for step in steps:
            x = step(x).tanh()
        x[MASK].square().sum().backward()
        found.append((x[MASK].detach(), leaf.grad))
    assert_close(*found)
    assert alarms and not any(alarms)


def test_a_gradient_at_one_padded_entry_is_seen():
    alarms = []
    x = packed(OTHER.clone().requires_grad_(), alarms)
    (x[MASK].sum() - 1e-30 * x[1, 4, 2]).backward()
    assert any(alarms)


@pytest.mark.parametrize(
    "read",
    [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy, np.asarray, lambda x: x.tolist()],
)
def test_it_leaves_as_ordinary_data_whose_padding_copies_a_real_position(read):
    values = read(packed(OTHER, []))
    assert not isinstance(values, Packed)
    values = torch.as_tensor(values, dtype=torch.float64)
    assert torch.equal(values[MASK], OTHER[MASK]) and torch.equal(values[1, 4], OTHER[1, 1])
