"""Unpadding under other libraries' trainers and wrappers, against the same run without it."""

import os
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp
from architectures import LLAMA, UNPADDED, built, mask_of, tokens_of
from torch.nn.utils import parameters_to_vector

import tsa


def rows(seed):
    return [row[row > 0].tolist() for row in tokens_of(mask_of(seed), seed)]


def sft(trl, folder, **options):
    data = [{"input_ids": ids} for seed in range(4) for ids in rows(seed)]
    return trl.SFTTrainer, trl.SFTConfig(folder, **options), data


def dpo(trl, folder, **options):
    texts = ["".join(chr(97 + n % 26) for n in ids) for seed in range(4) for ids in rows(seed)]
    data = [{"prompt": t[:2], "chosen": t[2:], "rejected": t[:1:-1]} for t in texts]
    return trl.DPOTrainer, trl.DPOConfig(folder, **options), data


@pytest.mark.parametrize("setup", [sft, dpo])
def test_trls_trainers_move_the_weights_as_they_did(setup, tmp_path):
    import trl
    from datasets import Dataset
    from transformers import ByT5Tokenizer

    def moved(is_unpadded):
        torch.manual_seed(0)
        build = built("CausalLM", "llama", num_key_value_heads=2, vocab_size=384)
        model, options = build(), {"use_cpu": True, "bf16": False, "save_strategy": "no"}
        options |= {"optim": "sgd", "learning_rate": 0.1, "per_device_train_batch_size": 12}
        kind, args, data = setup(trl, tmp_path, num_train_epochs=1, report_to=[], **options)
        others = {"ref_model": build()} if setup is dpo else {}
        before = parameters_to_vector(model.parameters()).detach()
        data, tokenizer = Dataset.from_list(data), ByT5Tokenizer()
        trainer = kind(model, args=args, train_dataset=data, processing_class=tokenizer, **others)
        unpadding = is_unpadded and tsa.unpad(model)
        trainer.train()
        return parameters_to_vector(model.parameters()).detach() - before, unpadding

    (theirs, _), (ours, unpadding) = moved(False), moved(True)
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    assert unpadding.summary.padding_cut > 0.5, unpadding.summary


def sharded(model):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (2,))
    for layer in model.model.layers:
        fully_shard(layer, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def compare_on_two_processes(rank, folder):
    warnings.filterwarnings("error", "Unpadding")
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    batch = UNPADDED["Llama"].batch
    for wrap in (torch.nn.parallel.DistributedDataParallel, sharded):
        found = []
        for order in ("never", "before", "after"):
            torch.manual_seed(0)
            model = LLAMA()
            unpadding = order == "before" and tsa.unpad(model)
            model = wrap(model)
            unpadding = unpadding or (order == "after" and tsa.unpad(model))
            for step in range(4):
                model.zero_grad()
                given = batch(2 * step + rank)
                if (step, rank) == (2, 1):
                    # One process has no padding, and takes another path than the other.
                    given["attention_mask"].fill_(1)
                model(**given).loss.backward()
            whole = (getattr(p.grad, "full_tensor", p.grad.clone)() for p in model.parameters())
            found.append(torch.cat([gradient.flatten() for gradient in whole]))
            assert not unpadding or unpadding.summary.padding_cut > 0.5
        assert all((each - found[0]).norm() < 2e-6 * found[0].norm() for each in found[1:])
    dist.barrier()
    os._exit(0)


def test_ddp_and_fsdp2_have_the_users_gradient(tmp_path):
    mp.start_processes(compare_on_two_processes, (tmp_path,), 2, start_method="fork")
