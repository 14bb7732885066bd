"""Makes the tasks of srun or submitit the ranks of one run, by giving them torchrun's variables."""

import json
import os
import re
import sys
from dataclasses import dataclass
from typing import Any

from tsa.errors import InputError
from tsa.launch.allocation import visible_gpus
from tsa.launch.other_ranks import meeting_store

_FIRST_PORT, _PORTS = 15_000, 15_000


@dataclass(frozen=True)
class Task:
    rank: int
    count: int
    node: str
    first_host: str
    job_number: int


def has_own_allocation() -> bool:
    """Whether this job of a sweep shares its CPUs with no other."""
    return os.environ.get("SUBMITIT_EXECUTOR") == "slurm"


def this_task() -> Task | None:
    """None unless this process is one of several that were started together."""
    env = os.environ
    if "LOCAL_WORLD_SIZE" in env:
        return None
    if env.get("SUBMITIT_EXECUTOR") == "local":
        rank, count, job = (
            int(env[f"SUBMITIT_LOCAL_{n}"]) for n in ("GLOBALID", "NTASKS", "JOB_ID")
        )
        return Task(rank, count, "0", "127.0.0.1", job) if count > 1 else None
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
    job = 16 * int(env.get("SLURM_JOB_ID", 0)) + step
    return Task(int(env["SLURM_PROCID"]), count, env.get("SLURM_NODEID", "0"), first_host, job)


def make_tasks_ranks() -> None:
    """Tasks that were given different commands stay runs of their own."""
    if (task := this_task()) is None:
        return
    os.environ.setdefault("MASTER_ADDR", task.first_host)
    os.environ.setdefault("MASTER_PORT", str(_FIRST_PORT + task.job_number % _PORTS))
    os.environ.update(RANK=str(task.rank), WORLD_SIZE=str(task.count))
    gpus = visible_gpus()
    tasks = _everyones(task, {"command": sys.argv[1:], "node": task.node, "gpus": len(gpus)})
    if any(each["command"] != tasks[0]["command"] for each in tasks):
        print("The tasks' commands differ, so each is a run of its own.", file=sys.stderr)
        os.environ.update(RANK="0", WORLD_SIZE="1", LOCAL_WORLD_SIZE="1")
        return
    os.environ.update(local_layout(task.rank, tasks, gpus))
    if not task.rank and len(gpus) > (sharing := sum(each["node"] == task.node for each in tasks)):
        print(
            f"Warning: a task uses one GPU, and this node has {len(gpus)} for {sharing}. Ask for "
            "a task for each GPU.",
            file=sys.stderr,
        )


def local_layout(rank: int, tasks: list[dict[str, Any]], gpus: list[str]) -> dict[str, str]:
    """Lightning wants as many ranks on each node, each of which sees all their GPUs."""
    nodes = [each["node"] for each in tasks]
    size, place = nodes.count(nodes[rank]), nodes[:rank].count(nodes[rank])
    is_even = all(nodes.count(node) == size for node in nodes)
    if is_even and not any(0 < each["gpus"] < size for each in tasks):
        node = list(dict.fromkeys(nodes)).index(nodes[rank])
        return {"LOCAL_WORLD_SIZE": str(size), "LOCAL_RANK": str(place), "GROUP_RANK": str(node)}
    own_gpu = {"CUDA_VISIBLE_DEVICES": gpus[place % len(gpus)]} if gpus else {}
    return {"LOCAL_WORLD_SIZE": "1", "LOCAL_RANK": "0", "GROUP_RANK": str(rank), **own_gpu}


def _everyones(task: Task, own: dict[str, Any]) -> list[dict[str, Any]]:
    try:
        store = meeting_store()
        store.set(f"tsa/task/{task.rank}", json.dumps(own))
        tasks = [json.loads(store.get(f"tsa/task/{rank}")) for rank in range(task.count)]
        # Rank 0 holds the store, and must not end before the others have read it.
        store.set(f"tsa/read/{task.rank}", "")
        if not task.rank:
            store.wait([f"tsa/read/{rank}" for rank in range(task.count)])
    except RuntimeError as error:
        raise InputError(
            f"Slurm started {task.count} tasks, which did not all meet at "
            f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']} ({error}). Run tsa-train in "
            "each, or use srun --ntasks=1. MASTER_ADDR and MASTER_PORT choose another address."
        ) from error
    return tasks
