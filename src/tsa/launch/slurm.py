"""Makes the tasks of srun or submitit the ranks of one run, by giving them torchrun's variables."""

import json
import os
import re
import sys
from typing import Any

from tsa.launch.other_ranks import meeting_store
from tsa.launch.processes import visible_gpus

_FIRST_PORT, _PORTS = 15_000, 15_000


def this_task() -> tuple[int, int, str, int] | None:
    """Return the rank, the number of tasks, the first host and a job number, or None if alone."""
    env = os.environ
    if env.get("SUBMITIT_EXECUTOR") == "local":
        rank, count, job = (
            int(env[f"SUBMITIT_LOCAL_{n}"]) for n in ("GLOBALID", "NTASKS", "JOB_ID")
        )
        return (rank, count, "127.0.0.1", job) if count > 1 else None
    # A batch script's shell and an interactive one have a task's variables too, and are alone.
    step = int(env.get("SLURM_STEP_ID", 0))
    is_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    is_shell = "SLURM_PTY_PORT" in env or step >= 0xFFFF_FFF0
    count = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("SLURM_NTASKS") or 1)
    if is_script or is_shell or count == 1 or "SLURM_PROCID" not in env:
        return None
    lists = (env.get(f"SLURM_{name}") for name in ("STEP_NODELIST", "JOB_NODELIST", "NODELIST"))
    hosts = next(filter(None, lists), "127.0.0.1")
    first_host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts).split(",")[0]
    return int(env["SLURM_PROCID"]), count, first_host, 16 * int(env.get("SLURM_JOB_ID", 0)) + step


def make_tasks_ranks() -> None:
    """Set torchrun's variables, unless torchrun has. Tasks with different commands stay apart."""
    if "LOCAL_WORLD_SIZE" in os.environ or (task := this_task()) is None:
        return
    rank, count, first_host, job = task
    host = os.environ.setdefault("MASTER_ADDR", first_host)
    port = os.environ.setdefault("MASTER_PORT", str(_FIRST_PORT + job % _PORTS))
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(count))
    gpus, node = visible_gpus(), os.environ.get("SLURM_NODEID", "0")
    try:
        tasks = _gather({"command": sys.argv[1:], "node": node, "gpus": len(gpus)}, rank, count)
    except RuntimeError as error:
        raise SystemExit(
            f"Slurm started {count} tasks, which did not all meet at {host}:{port} ({error}). Run "
            "tsa-train in each, or use srun --ntasks=1. MASTER_ADDR and MASTER_PORT choose "
            "another address."
        ) from error
    if any(each["command"] != tasks[0]["command"] for each in tasks):
        print("The tasks' commands differ, so each is a run of its own.", file=sys.stderr)
        os.environ.update(RANK="0", WORLD_SIZE="1", LOCAL_WORLD_SIZE="1")
        return
    os.environ.update(local_layout(rank, tasks, gpus))
    if not rank and len(gpus) > (sharing := sum(each["node"] == node for each in tasks)):
        print(
            f"Warning: a task uses one GPU, and this node has {len(gpus)} for {sharing}. Ask for "
            "a task for each GPU.",
            file=sys.stderr,
        )


def local_layout(rank: int, tasks: list[dict[str, Any]], gpus: list[str]) -> dict[str, str]:
    """Place the rank. Lightning wants as many on each node, and each must see all their GPUs."""
    nodes = [each["node"] for each in tasks]
    size, place = nodes.count(nodes[rank]), nodes[:rank].count(nodes[rank])
    is_even = all(nodes.count(node) == size for node in nodes)
    if is_even and not any(0 < each["gpus"] < size for each in tasks):
        node = list(dict.fromkeys(nodes)).index(nodes[rank])
        return {"LOCAL_WORLD_SIZE": str(size), "LOCAL_RANK": str(place), "GROUP_RANK": str(node)}
    one_gpu = {"CUDA_VISIBLE_DEVICES": gpus[place % len(gpus)]} if gpus else {}
    return {"LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0", "GROUP_RANK": str(rank), **one_gpu}


def _gather(task: dict[str, Any], rank: int, count: int) -> list[dict[str, Any]]:
    store = meeting_store()
    store.set(f"tsa/task/{rank}", json.dumps(task))
    tasks = [json.loads(store.get(f"tsa/task/{other}")) for other in range(count)]
    # Rank 0 holds the store, and must not end before the others have read it.
    store.set(f"tsa/read/{rank}", "")
    if not rank:
        store.wait([f"tsa/read/{other}" for other in range(count)])
    return tasks
