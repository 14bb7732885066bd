"""Starts a run's processes on this machine, as torchrun would, and watches over them.

Lightning's own launchers do not serve: `ddp` starts a whole sweep again in each rank, and
`ddp_spawn` neither passes signals on nor works inside joblib's workers.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import NoReturn

from tsa.config.schema import Device
from tsa.errors import InputError, ProcessFailed, plain_message
from tsa.launch import signals
from tsa.launch.allocation import allowed_cpus, least_used_gpu
from tsa.training.job import Job, launched_rank
from tsa.training.stopping import STOP_SIGNALS, StopRequest

# How long the others get, once one process has failed, to fail in turn or to close their files.
_GRACE_SECONDS = 5
# `python -m` would let a user's random.py or tsa/ stand in for the installed one.
_START = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "from tsa.launch.processes import be_one_process; be_one_process(*sys.argv[1:])"
)


def process_count(device: Device) -> int:
    """How many processes `device` asks for, if the machine has what it names."""
    if device.accelerator == "cpu":
        return device.count or 2
    if device.accelerator == "auto" and device.count == 1:
        return 1
    import torch

    gpus = torch.cuda.device_count() or int(torch.backends.mps.is_available())
    if device.accelerator == "auto" and not torch.cuda.is_available():
        return device.count or 1
    if gpus < (device.count or 1):
        raise InputError(
            f"device={device.name} needs {'a GPU' if not gpus else f'{device.count} GPUs'}, and "
            f"torch finds {gpus or 'none'}. Use device=cpu or device=multi_cpu"
            f"{', or lower device.count' if gpus else ''}."
        )
    return device.count or gpus


def run_here(job: Job) -> None:
    """Make the run, or this rank's part of it, in this process."""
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
    with least_used_gpu() if has_choice else nullcontext() as gpu:
        run(replace(job, gpu=gpu))
    StopRequest.raise_if_made()


def run_in_processes(job: Job, count: int) -> None:
    children: list[subprocess.Popen[bytes]] = []

    def pass_on(number: int, frame: FrameType | None) -> None:
        signals.stop_after_step(number, frame)
        for child in children:
            child.send_signal(number)

    with tempfile.TemporaryDirectory() as scratch, signals.handled_with(pass_on):
        task, errors = Path(scratch, "job.json"), Path(scratch, "errors")
        task.write_text(job.to_json())
        shared = _environment(count)
        try:
            for rank in range(count):
                StopRequest.raise_if_made()
                children.append(
                    subprocess.Popen(
                        [sys.executable, "-c", _START, task, errors],
                        env={**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)},
                        stdin=subprocess.PIPE,
                        # Or Ctrl-C would reach each of them twice.
                        start_new_session=True,
                    )
                )
            statuses = _wait(children)
        finally:
            for child in children:
                child.kill()
                child.communicate()
        StopRequest.raise_if_made()
        _raise_first_failure(statuses, errors)


def free_port() -> int:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return int(free.getsockname()[1])


def _environment(count: int) -> dict[str, str]:
    return {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": str(max(1, allowed_cpus() // count)),
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "GROUP_RANK": "0",
    }


def _wait(children: list[subprocess.Popen[bytes]]) -> list[int | None]:
    deadline = float("inf")
    while None in (statuses := [child.poll() for child in children]):
        if any(statuses):
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    return statuses


def _raise_first_failure(statuses: list[int | None], errors: Path) -> None:
    for rank, status in enumerate(statuses):
        if status and status - 128 in STOP_SIGNALS:
            signals.stop_at_once(status - 128, None)
        if status and status < 0:
            raise ProcessFailed(f"Process {rank} was killed by {signal.Signals(-status).name}.")
    if errors.exists():
        # The later ones are only the others losing their connection.
        raise ProcessFailed(json.loads(errors.read_text().splitlines()[0]))
    if any(statuses):
        raise ProcessFailed(f"The run's processes ended with the statuses {statuses}.")


def be_one_process(task: str, errors: str) -> None:
    signals.handle_with(signals.stop_when_safe())
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        run_here(Job.from_json(Path(task).read_text()))
    except Exception as error:
        with Path(errors).open("a") as file:
            print(json.dumps(plain_message(error) or traceback.format_exc()), file=file)
        sys.exit(1)


def _die_with_parent() -> NoReturn:
    """The parent holds the folder's lock, so nothing may go on writing without it."""
    os.read(0, 1)
    os._exit(1)
