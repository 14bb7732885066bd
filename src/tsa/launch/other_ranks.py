"""Under torchrun or srun, rank 0 alone decides what a job is to do, and tells the other ranks.

If each decided for itself, one could find a folder before rank 0 had filled or emptied it.
"""

import json
import os
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

from tsa.errors import ProcessFailed, plain_message
from tsa.launch import processes
from tsa.runs.writer import RunWriter
from tsa.training.job import Job, launched_rank
from tsa.training.stopping import Interrupted, StopRequest

_MEETING_SECONDS, _PARTING_SECONDS, _POLL_SECONDS = 600, 30, 0.05
_SILENT_END = "Another rank ended without a message, as when its memory runs out."
_has_sent_order = True


@cache
def meeting_store() -> Any:
    """Return the store at the launcher's address."""
    from torch.distributed import rendezvous

    return next(rendezvous("env://", timeout=timedelta(seconds=_MEETING_SECONDS)))[0]


@contextmanager
def leading() -> Iterator[None]:
    """Tell the other ranks that there is nothing to do, if the job ends without `joined`."""
    global _has_sent_order
    _has_sent_order, failure = launched_rank() is None, None
    try:
        yield
    except Exception as error:
        failure = plain_message(error) or repr(error)
        raise
    finally:
        if not _has_sent_order:
            with suppress(RuntimeError):
                _send({"failure": failure, "signal": StopRequest.number}, _PARTING_SECONDS)


@contextmanager
def joined(job: Job) -> Iterator[None]:
    """Have the other ranks train `job` with this one, and raise the error of one that fails."""
    order = {"job": job.to_json(), "port": processes.free_port(), "id": secrets.token_hex(8)}
    _send(order, _MEETING_SECONDS)
    with _sharing_failures(order, job.folder):
        yield


def follow(is_sweep: bool) -> None:
    """Do as rank 0 says. In a sweep, it is rank 0 that records a failure."""
    try:
        order = _receive()
        if order.get("signal"):
            raise Interrupted(order["signal"])
        if order.get("failure"):
            raise ProcessFailed(f"Rank 0 could not start: {order['failure']}")
        if "job" in order:
            job = Job.from_json(order["job"])
            with _sharing_failures(order, job.folder):
                processes.run_here(job)
    except Exception as error:
        StopRequest.raise_if_made()
        if not is_sweep:
            raise
        print(processes.describe(error), file=sys.stderr)


@contextmanager
def _sharing_failures(order: dict[str, Any], folder: Path) -> Iterator[None]:
    """Publish this rank's error, and replace a lost connection by the error that caused it."""
    key, has_ended = f"tsa/failure/{order['id']}", threading.Event()

    def failure() -> str | None:
        try:
            return meeting_store().get(key).decode() if meeting_store().check([key]) else None
        except RuntimeError:
            return _SILENT_END

    def exit_if_stuck() -> None:
        # torch waits half an hour for a rank that fails before joining, and cannot be interrupted.
        while not has_ended.wait(processes.GRACE_SECONDS):
            if (cause := failure()) and not has_ended.wait(_PARTING_SECONDS):
                print(f"Error: {cause}", file=sys.stderr, flush=True)
                if not launched_rank():
                    RunWriter(folder).write_error(cause)
                os._exit(1)

    # On the port of an earlier job, the process group would find that job's addresses.
    os.environ.update(MASTER_PORT=str(order["port"]), TORCHELASTIC_USE_AGENT_STORE="False")
    threading.Thread(target=exit_if_stuck, daemon=True).start()
    try:
        yield
    except Exception as error:
        if processes.is_lost_connection(str(error)):
            time.sleep(processes.GRACE_SECONDS)
            raise ProcessFailed(failure() or f"{_SILENT_END}\n{error}") from error
        with suppress(RuntimeError):
            meeting_store().compare_set(key, "", processes.describe(error))
        raise
    finally:
        has_ended.set()


def _receive() -> dict[str, Any]:
    """Ask rank 0 for its order under a new token, as torchrun's store outlives a restart."""
    token = secrets.token_hex(8)
    try:
        store = meeting_store()
        store.set(f"tsa/question/{launched_rank()}", token)
        while not store.check([f"tsa/answer/{token}"]):
            time.sleep(_POLL_SECONDS)
        order: dict[str, Any] = json.loads(store.get(f"tsa/answer/{token}"))
        store.set(f"tsa/heard/{token}", "")
    except RuntimeError as error:
        raise ProcessFailed(f"Rank 0 cannot be reached: {error}") from error
    return order


def _send(order: dict[str, Any], seconds: float) -> None:
    global _has_sent_order
    _has_sent_order, store = True, meeting_store()
    answered: dict[int, str | None] = dict.fromkeys(range(1, int(os.environ["WORLD_SIZE"])))
    deadline = time.monotonic() + seconds
    while answered:
        if time.monotonic() > deadline:
            raise ProcessFailed(f"Rank {min(answered)} did not answer in {seconds:g} seconds.")
        for rank, last in list(answered.items()):
            question = f"tsa/question/{rank}"
            # Read first, as a rank that has heard may at once ask about the next job.
            token = store.get(question).decode() if store.check([question]) else None
            if last and store.check([f"tsa/heard/{last}"]):
                del answered[rank]
            elif token and token != last and not store.check([f"tsa/heard/{token}"]):
                store.set(f"tsa/answer/{token}", json.dumps(order))
                answered[rank] = token
        time.sleep(_POLL_SECONDS)
