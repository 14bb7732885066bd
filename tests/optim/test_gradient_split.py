"""The sketch of a gradient, against sums over all of its entries."""

import pytest
import torch

from tsa.optim.gradient_split import sketch, split_squares, squared_length

CPU = torch.device("cpu")


def gradients_of(weights, seed):
    random = torch.Generator().manual_seed(seed)
    return {p: 0.5 + torch.randn(p.shape, generator=random) for p in weights}


def test_a_sketch_is_small_and_gives_the_ratio_in_adams_norm():
    weights = [torch.nn.Parameter(torch.zeros(shape)) for shape in [(300, 200), (64, 77), (5,)]]
    optimizer, part, whole = torch.optim.Adam(weights), *(gradients_of(weights, s) for s in (0, 1))
    part[weights[1]] *= 10
    for index, p in enumerate(weights):
        optimizer.state[p]["exp_avg_sq"] = torch.full(p.shape, 9.0**index)
    sketches = [sketch(optimizer, each, CPU) for each in (part, whole)]
    _, square, distance = split_squares(optimizer, *sketches, is_adaptive=True)
    true_square = sum(whole[p].square().sum() / 3**i for i, p in enumerate(weights))
    true_distance = sum((part[p] - whole[p]).square().sum() / 3**i for i, p in enumerate(weights))
    assert float(distance / square) == pytest.approx(float(true_distance / true_square), rel=0.1)
    assert len(sketches[0]) < 0.1 * sum(p.numel() for p in weights)


def test_a_sparse_gradient_counts_as_its_dense_form_and_a_missing_one_as_zeros():
    table, unused = torch.nn.Embedding(500, 12, sparse=True), torch.nn.Parameter(torch.ones(30))
    table(torch.tensor([3, 499, 3, 120, 0])).square().sum().backward()
    optimizer, sparse = torch.optim.SGD([unused, table.weight]), {table.weight: table.weight.grad}
    dense = {table.weight: table.weight.grad.to_dense(), unused: torch.zeros(30)}
    assert torch.equal(sketch(optimizer, sparse, CPU), sketch(optimizer, dense, CPU))
    expected = float(dense[table.weight].square().sum())
    assert float(squared_length(sparse, CPU)) == pytest.approx(expected)
