"""Runs a job on this machine: in this process, or in one new process for each rank.

The libraries' launchers do not serve. Lightning's `ddp` starts a whole sweep again in each rank,
and `ddp_spawn` passes no signal on. The ranks of torch's `elastic_launch` outlive a killed parent.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count as count_from
from pathlib import Path
from types import FrameType
from typing import Any

import joblib

from tsa.config.schema import Device
from tsa.errors import InputError, ProcessFailed, plain_message
from tsa.launch import signals
from tsa.runs.lock import FolderInUse, locked
from tsa.training.job import Job, launched_rank
from tsa.training.stopping import STOP_SIGNALS, StopRequest

GRACE_SECONDS = 5
"""How long the other ranks get, once one has failed, to fail in turn or to close their files."""
_LOST_CONNECTION = re.compile(r"Connection (closed|reset)|Broken pipe|remote process exited")
# `python -m` would let a user's random.py or tsa/ replace the installed one.
_START = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "from tsa.launch.processes import run_as_child; run_as_child()"
)


def describe(error: BaseException) -> str:
    """Return the error's message. For a bug, add its rank and its traceback."""
    place = "" if launched_rank() is None else f"On rank {launched_rank()}: "
    trace = "".join(traceback.format_exception(error))
    return plain_message(error) or f"{place}{type(error).__name__}: {error}\n{trace}"


def is_lost_connection(cause: str) -> bool:
    """Return True for the error that a rank gets when another has ended."""
    return bool(_LOST_CONNECTION.search(cause.partition("\n")[0]))


def allowed_cpus() -> int:
    """Return the CPUs that this process's affinity, its container and Slurm allow."""
    cpus, sharing = joblib.cpu_count(), int(os.getenv("LOCAL_WORLD_SIZE", "1"))
    on_node = os.getenv("SLURM_CPUS_ON_NODE")
    given = os.getenv("SLURM_CPUS_PER_TASK") or (int(on_node) // sharing if on_node else cpus)
    return max(1, min(cpus, int(given)))


def visible_gpus() -> list[str]:
    """Return each CUDA GPU that torch finds, by its name in CUDA_VISIBLE_DEVICES."""
    import torch

    found, names = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return names.split(",")[:found] if names else [str(index) for index in range(found)]


def claim_gpu(claims: ExitStack) -> int | None:
    """Return the index of the GPU on which this user has the fewest runs, if there is a choice."""
    gpus, places = visible_gpus(), Path(tempfile.gettempdir(), f"tsa-gpus-{os.getuid()}")
    # A folder that cannot be written costs only the spreading.
    with suppress(OSError):
        for turn in count_from() if len(gpus) > 1 else ():
            depth, index = divmod(turn, len(gpus))
            with suppress(FolderInUse):
                claims.enter_context(locked(places / f"{gpus[index]}-{depth}"))
                return index
    return None


def process_count(device: Device) -> int:
    """Return how many processes `device` asks for. Refuse GPUs that the machine lacks."""
    if device.accelerator == "cpu":
        return device.count or 2
    import torch

    if device.accelerator == "auto" and not torch.cuda.device_count():
        return device.count or 1
    gpus = torch.cuda.device_count() or int(torch.backends.mps.is_available())
    if gpus < (device.count or 1):
        raise InputError(
            f"device={device.name} needs {'a GPU' if not gpus else f'{device.count} GPUs'}, and "
            f"torch finds {gpus or 'none'}. Use device=cpu or device=multi_cpu"
            f"{', or lower device.count' if gpus else ''}."
        )
    return device.count or gpus


def run_here(job: Job) -> None:
    """Train in this process, alone or as one rank."""
    try:
        # Only now, as importing Lightning takes seconds.
        import torch

        from tsa.training.run import run
    finally:
        # An import that a signal cuts short may turn it into an error of its own.
        StopRequest.raise_if_made()
    if "OMP_NUM_THREADS" not in os.environ and torch.get_num_threads() > (cpus := allowed_cpus()):
        torch.set_num_threads(cpus)
    accelerator = job.config.trainer.get("accelerator") or job.config.device.accelerator
    has_choice = launched_rank() is None and accelerator != "cpu"
    with ExitStack() as claims:
        run(replace(job, gpu=claim_gpu(claims) if has_choice else None))
    StopRequest.raise_if_made()


def run_in_processes(job: Job, count: int) -> None:
    """Start `count` ranks, pass signals on to them, and raise the first failure."""
    children: list[Any] = []
    shared = {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": str(max(1, allowed_cpus() // count)),
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "GROUP_RANK": "0",
    }

    def pass_on(number: int, frame: FrameType | None) -> None:
        signals.stop_after_step(number, frame)
        for child in children:
            child.send_signal(number)

    with signals.handled_with(pass_on), ExitStack() as stack:
        errors = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for rank in range(count):
            StopRequest.raise_if_made()
            env = {**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}
            command = [sys.executable, "-c", _START, str(errors / str(rank))]
            # Without a session of its own, Ctrl-C would reach each child twice.
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, env=env, start_new_session=True
            )
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
            children[-1].stdin.write(f"{job.to_json()}\n".encode())
            children[-1].stdin.flush()
        deadline = float("inf")
        while None in (codes := [each.poll() for each in children]) and time.monotonic() < deadline:
            if any(codes):
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
            time.sleep(0.05)
        causes = [path.read_bytes().decode() for path in sorted(errors.iterdir())]
    StopRequest.raise_if_made()
    for rank, code in enumerate(codes):
        if code and code - 128 in STOP_SIGNALS:
            signals.stop_at_once(code - 128, None)
        if code and code < 0:
            raise ProcessFailed(f"Process {rank} was killed by {signal.Signals(-code).name}.")
    if any(codes):
        statuses = f"The run's processes ended with the statuses {codes}."
        raise ProcessFailed(min(causes, key=is_lost_connection, default=statuses))


def run_as_child() -> None:
    """Train as one rank of the job that the parent writes to standard input."""

    def end_with_parent() -> None:
        # The parent holds the folder's lock, so nothing may go on writing without it.
        os.read(0, 1)
        os._exit(1)

    signals.handle_with(signals.stop_when_safe())
    job = Job.from_json(sys.stdin.buffer.readline().decode())
    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        run_here(job)
    except Exception as error:
        Path(sys.argv[1]).write_bytes(describe(error).encode(errors="replace"))
        sys.exit(1)


def free_port() -> int:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return int(free.getsockname()[1])
