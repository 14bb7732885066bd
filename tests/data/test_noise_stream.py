import numpy as np
import pytest
import torch

from tsa.data.quadratic import QuadraticNoise


def stream(**options):
    source = QuadraticNoise(**options)
    source.setup()
    return source.train_set


def test_a_sample_depends_on_the_seed_and_its_position_alone():
    whole = stream(seed=-1).gather(torch.arange(2000))[0]
    scattered = torch.randperm(2000, generator=torch.Generator().manual_seed(0))[:50]
    for indices in (scattered, torch.arange(400, 1300), torch.arange(0)):
        assert torch.equal(stream(seed=-1).gather(indices)[0], whole[indices])
    assert not torch.equal(stream(seed=0).gather(torch.arange(2000))[0], whole)
    assert len(whole.unique(dim=0)) == 2000


def test_the_noise_has_mean_zero_and_a_covariance_of_trace_w():
    noise = stream(dim=5, w=3).gather(torch.arange(10**12, 10**12 + 100_000))[0].numpy()
    assert np.cov(noise.T) == pytest.approx(0.6 * np.eye(5), abs=0.015)
    assert noise.mean(0) == pytest.approx(0, abs=0.01)


def test_a_plain_loader_reads_the_stream_from_its_start():
    source = QuadraticNoise()
    source.setup()
    noise, _ = next(iter(source.train_dataloader()))
    assert torch.equal(noise, source.train_set.gather(torch.arange(len(noise)))[0])
    assert not hasattr(source.train_set, "__len__")


def test_seeds_share_a_fingerprint_and_problems_do_not():
    first, second, other = QuadraticNoise(seed=1), QuadraticNoise(seed=2), QuadraticNoise(w=2)
    assert first.fingerprint() == second.fingerprint() != other.fingerprint()
