import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.testing import assert_close

from tsa.errors import InputError
from tsa.models.cnn import CNN
from tsa.models.logistic import Logistic
from tsa.models.mlp import MLP
from tsa.models.own_network import OwnNetwork
from tsa.models.quadratic import Quadratic
from tsa.models.resnet import ResNet18

IMAGE = (2, 12, 12)
MODELS = {
    "binary": lambda: Logistic(IMAGE, 2),
    "softmax": lambda: Logistic(IMAGE, 3),
    "mlp": lambda: MLP(IMAGE, 3, l2=0.1),
    "cnn": lambda: CNN(IMAGE, 3, l2=0.1),
    "own": lambda: OwnNetwork(nn.Sequential(nn.Flatten(), nn.LazyLinear(1)), IMAGE, 2, l2=0.1),
}


class Loss(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, inputs, labels):
        return self.model.training_step((inputs[None], labels[None]), 0)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def derivatives(model, batch):
    """The gradient, and the Hessian's product with it."""
    weights = list(model.parameters())
    first = torch.autograd.grad(model.training_step(batch, 0), weights, create_graph=True)
    return first, torch.autograd.grad(first, weights, [part.detach() for part in first])


@pytest.mark.parametrize("name", MODELS)
def test_per_sample_gradients_average_to_the_batch_gradient(name):
    model, batch = MODELS[name](), (torch.rand(4, *IMAGE), torch.tensor([0, 1, 1, 0]))
    loss = Loss(model)
    gradient = grad(lambda weights, *sample: functional_call(loss, weights, sample))
    each = vmap(gradient, (None, 0, 0))(dict(loss.named_parameters()), *batch)
    assert_close([part.mean(0) for part in each.values()], derivatives(model, batch)[0])
    assert model.scores(batch[0]).shape == (4, 2 if name in ("binary", "own") else 3)


@pytest.mark.parametrize("model", [Logistic, MLP])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_sparse_batch_has_the_dense_ones_first_and_second_derivatives(model, classes):
    inputs, labels = torch.randn(5, 20) * (torch.rand(5, 20) < 0.2), torch.tensor([0, 1, 1, 0, 1])
    built = model((20,), classes)
    dense = derivatives(built, (inputs, labels))
    assert_close(derivatives(built, (inputs.to_sparse(), labels)), dense)


@pytest.mark.parametrize(
    ("shape", "padding", "features"),
    [((1, 28, 28), 0, 1250), ((3, 32, 21), 0, 900), ((1, 10, 10), 0, 50), ((1, 8, 8), 1, 200)],
)
def test_the_cnn_is_the_usual_one_from_the_same_seed(shape, padding, features):
    model = CNN(shape, 10)
    torch.manual_seed(0)
    usual = nn.Sequential(
        *(nn.Conv2d(shape[0], 25, 3, padding=padding), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(25, 50, 3, padding=padding), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(features, 10)),
    )
    inputs, labels = torch.rand(6, *shape), torch.arange(6)
    assert_close(model.scores(inputs), usual(inputs))
    assert_close(
        derivatives(model, (inputs, labels)),
        derivatives(OwnNetwork(usual, shape, 10), (inputs, labels)),
    )


def test_the_l2_term_covers_every_parameter():
    model, batch = MLP((3,), 2, hidden=[4, 5], l2=0.5), (torch.rand(2, 3), torch.tensor([0, 1]))
    weights = nn.utils.parameters_to_vector(model.parameters())
    expected = nn.functional.cross_entropy(model(batch[0]), batch[1]) + weights @ weights / 4
    assert len(weights) == 16 + 25 + 12
    assert_close(model.training_step(batch, 0), expected)


def test_with_group_norm_a_resnets_samples_do_not_see_each_other():
    model, inputs = ResNet18((1, 8, 8), 4, norm="group"), torch.rand(3, 1, 8, 8)
    assert_close(model.scores(inputs[:1]), model.scores(inputs)[:1], atol=1e-4, rtol=1e-4)


def test_the_quadratic_has_the_constants_that_it_states():
    model, noise = Quadratic((3,), L=4, ell=2, D=7), torch.randn(5, 3)
    x, hessian = model.weight.detach(), torch.tensor([2.0, 3.0, 4.0])
    assert model.population_objective() == pytest.approx(7)
    assert_close(model.training_step((noise, None), 0), 7 + (noise @ x).mean())
    (gradient,), (product,) = derivatives(model, (noise, None))
    assert_close(gradient, hessian * x + noise.mean(0))
    assert_close(product, hessian * gradient)


def test_real_targets_take_the_mean_squared_error_without_broadcasting():
    network, inputs, targets = nn.Linear(3, 1), torch.rand(4, 3), torch.rand(4)
    loss = OwnNetwork(network, (3,), None).training_step((inputs, targets), 0)
    assert_close(loss, (network(inputs)[:, 0] - targets).square().mean())


def test_trying_a_network_leaves_its_modes_and_statistics_alone():
    network = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Dropout().eval())
    OwnNetwork(network, (3,), 2)
    assert [layer.training for layer in network] == [True, True, False]
    assert network[1].num_batches_tracked == 0


def test_a_network_may_begin_with_an_embedding():
    assert OwnNetwork(nn.EmbeddingBag(10, 4), (7,), 4).scores(torch.ones(2, 7).long()).shape == (
        2,
        4,
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: CNN((13,), 2), "needs images"),
        (lambda: CNN((1, 3, 28), 2), "at least 4×4"),
        (lambda: CNN((3, 4096, 4096), 1000), "over the limit"),
        (lambda: ResNet18((13,), 2), "needs images"),
        (lambda: Logistic((10**8,), 10**5), "over the limit"),
        (lambda: MLP((10**8,), 2), "over the limit"),
        (lambda: Quadratic((13,), L=1, ell=2), "ell"),
        (lambda: Quadratic((1,)), "one curvature"),
        (lambda: OwnNetwork(nn.Linear(4, 2), (3,), 2), r"does not accept.*\(3,\)"),
        (lambda: OwnNetwork(nn.Linear(3, 4), (3,), 5), "5 outputs"),
        (lambda: OwnNetwork(nn.LSTM(3, 2), (3,), 2), "returned tuple"),
        (lambda: OwnNetwork(nn.Identity(), (3,), 3), "no parameter"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_with_the_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_the_cnn_with_batch_norm_is_the_usual_stack_of_layers():
    torch.manual_seed(0)
    model, images = CNN((3, 14, 14), 4, filters=[5, 6], batch_norm=True), torch.rand(7, 3, 14, 14)
    layers = [
        layer
        for conv in (model.conv1, model.conv2)
        for layer in (conv, nn.BatchNorm2d(conv.out_channels), nn.ReLU(), nn.MaxPool2d(2))
    ]
    assert_close(model(images), nn.Sequential(*layers, nn.Flatten(), model.linear)(images))
