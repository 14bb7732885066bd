#!/usr/bin/env python
"""Check tsa-train against a real Slurm: sweeps, failures, DDP, requeueing and Ctrl-C.

Run it on a login node, in an environment that has tsa:

    scripts/check_slurm.py FOLDER [--set partition=NAME ...] [--preempt-from PARTITION]

It submits about fifteen small jobs of one or two CPUs, and signals no job but these. It expects
equal bits from equal runs, so use nodes of one kind. It exits with 1 if a check fails.
"""

import argparse
import csv
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

TRAIN = [sys.executable, "-m", "tsa.cli.train"]
RUN = ["device=cpu", "device.threads=1", "stop.steps=300", "logger.mode=offline"]
RUN += ["+callbacks.fault._target_=faults.Fault"]
FAULTS = '''
import os, signal, time
from pytorch_lightning import Callback

class Fault(Callback):
    """Fails on the last rank as `kind` says, or trains slowly while the file `slow` exists."""

    def __init__(self, kind="none"):
        self.kind = kind
        if kind == "early" and os.environ.get("RANK") == "1":
            raise RuntimeError("a planted error")

    def on_train_batch_start(self, trainer, *_):
        if os.path.exists("slow"):
            time.sleep(1)
        if trainer.global_step == 20 and trainer.global_rank == trainer.world_size - 1:
            if self.kind == "error":
                raise RuntimeError("a planted error")
            if self.kind == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
'''


class CheckFailed(Exception):
    pass


def expect(holds, what):
    if not holds:
        raise CheckFailed(f"expected {what}")


def wait_until(condition, what):
    deadline = time.monotonic() + 60 * OPTIONS.minutes
    while not condition():
        expect(time.monotonic() < deadline, f"{what} within {OPTIONS.minutes} minutes")
        time.sleep(1)


def slurm(*command):
    return subprocess.check_output(command, text=True).strip()


def state(job_id):
    return slurm("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job_id}")


def final_state(job_id):
    wait_until(lambda: state(job_id) not in ("PENDING", "RUNNING", "COMPLETING"), "the job's end")
    return state(job_id)


def sbatch(script, *options):
    Path("job.sh").write_text(f"#!/bin/bash\n{script}\n")
    given = [f"--{setting}" for setting in OPTIONS.set]
    job_id = slurm("sbatch", "--parsable", "--time=30", *given, *options, "job.sh").split(";")[0]
    SUBMITTED.append(job_id)
    return job_id


def rows(folder):
    path = next(Path().glob(f"{folder}/metrics.csv"), None)
    return list(csv.DictReader(path.read_text().splitlines())) if path else []


def steps(folder):
    return [(row["batch_size"], float(row["loss"])) for row in rows(folder)]


def read(pattern):
    return "".join(path.read_text(errors="replace") for path in Path().glob(pattern))


class Sweep:
    """A sweep through Hydra's Slurm launcher, whose output goes to NAME.log."""

    def __init__(self, name, *words):
        self.log = Path(f"{name}.log")
        launcher = ["hydra/launcher=submitit_slurm", "hydra.launcher.max_num_timeout=3"]
        launcher += [f"hydra.launcher.{setting}" for setting in OPTIONS.set]
        command = [*TRAIN, "-m", *RUN, *words, *launcher, f"hydra.sweep.dir={name}"]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        LAUNCHERS.append(self.process)

    @property
    def ids(self):
        return re.findall(r"Submitted job (\S+):", self.log.read_text())

    def finish(self):
        wait_until(lambda: self.process.poll() is not None, f"the end of {self.log.stem}")
        return self.process.returncode


def unbroken(tasks):
    """Return the steps of a run that is never stopped, which is trained the first time."""
    name = f"unbroken{tasks}"
    if not Path(name).exists():
        status = Sweep(name, f"hydra.launcher.tasks_per_node={tasks}").finish()
        expect(status == 0, f"{name} to finish")
    return steps(f"{name}/*")


def check_sweep():
    """A sweep tallies a finished, a failed and a killed job, and Slurm agrees."""
    sweep = Sweep("sweep", "+callbacks.fault.kind=none,error,kill")
    expect(sweep.finish() == 1, "exit status 1")
    expect("1 job finished, 2 jobs failed" in sweep.log.read_text(), "a tally of all three")
    states = [final_state(job_id) for job_id in sweep.ids]
    expect(states == ["COMPLETED", "FAILED", "FAILED"], f"two failed jobs in Slurm, not {states}")
    expect("a planted error" in read("sweep/*=error_*/error.txt"), "the error in error.txt")
    expect("memory" in read("sweep/*=kill_*/error.txt"), "a likely cause for the killed job")


def check_ddp():
    """Two tasks take the steps of one."""
    one, two = unbroken(1)[:50], unbroken(2)[:50]
    is_close = all(a[0] == b[0] and abs(a[1] - b[1]) < 1e-4 for a, b in zip(one, two, strict=True))
    expect(one and is_close, "equal batch sizes and losses")


def check_ranks():
    """A job ends and names the cause if rank 1 fails before training, fails in it, or is killed."""
    kinds = "+callbacks.fault.kind=early,error,kill"
    sweep = Sweep("ranks", kinds, "hydra.launcher.tasks_per_node=2")
    expect(sweep.finish() == 1, "exit status 1")
    expect([final_state(job_id) for job_id in sweep.ids] == ["FAILED"] * 3, "three failed jobs")
    for kind, cause in (("early", "a planted"), ("error", "a planted"), ("kill", "memory")):
        expect(cause in read(f"ranks/*={kind}_*/error.txt"), f"the cause of {kind} in error.txt")


def interrupt_and_compare(name, interrupt):
    expected = unbroken(1)
    Path("slow").touch()
    sweep = Sweep(name)
    wait_until(lambda: len(rows(f"{name}/*")) > 3, "the first steps")
    interrupt(*sweep.ids)
    wait_until(lambda: read(f"{name}/*/summary.json"), "the job to save")
    expect(json.loads(read(f"{name}/*/summary.json"))["status"] == "interrupted", "a stop")
    Path("slow").unlink()
    expect(sweep.finish() == 0, "the requeued job to finish")
    expect(steps(f"{name}/*") == expected, "the bits of a run that was never stopped")
    expect('"interrupted"' in read(f"{name}/*/wandb/offline-run-*/*.wandb"), "the status in W&B")


def check_time_limit():
    """A job that is warned of its time limit saves, is requeued, and ends with the same bits."""
    interrupt_and_compare("time_limit", lambda job_id: slurm("scancel", "--signal=USR2", job_id))


def check_preemption():
    """A pre-empted job is requeued and ends with the same bits, and W&B keeps its status."""

    def preempt(job_id):
        if not OPTIONS.preempt_from:
            return slurm("scontrol", "requeue", job_id)
        node = slurm("squeue", "--noheader", "--format=%N", f"--jobs={job_id}")
        return sbatch("true", f"--partition={OPTIONS.preempt_from}", "--exclusive", "-w", node)

    interrupt_and_compare("preemption", preempt)


def check_srun():
    """The manual's batch script, with two tasks, requeues itself and ends with the same bits."""
    expected = unbroken(2)
    Path("slow").touch()
    job_id = sbatch(
        f"srun {shlex.join([*TRAIN, *RUN])} resume=auto hydra.run.dir=srun\nstatus=$?\n"
        "if [ $status = 140 ]; then scontrol requeue $SLURM_JOB_ID; else exit $status; fi",
        *("--requeue", "--ntasks=2", "--output=srun.log", "--open-mode=append"),
    )
    wait_until(lambda: len(rows("srun")) > 3, "the first steps")
    slurm("scancel", "--signal=USR2", job_id)
    wait_until(lambda: read("srun/summary.json"), "the job to save")
    Path("slow").unlink()
    expect(final_state(job_id) == "COMPLETED", "the requeued job to finish")
    expect("Interrupted" in read("srun.log"), "a stop")
    expect(steps("srun") == expected, "the bits of a run that was never stopped")


def check_ctrl_c():
    """Ctrl-C saves the running job and cancels the waiting one."""
    Path("slow").touch()
    sweep = Sweep("ctrl_c", "seed=1,2", "hydra.launcher.array_parallelism=1")
    wait_until(lambda: len(rows("ctrl_c/*")) > 3, "the first steps")
    sweep.process.send_signal(signal.SIGINT)
    expect(sweep.finish() == 130, "exit status 130")
    expect({final_state(job_id) for job_id in sweep.ids} == {"CANCELLED"}, "cancelled jobs")
    expect(json.loads(read("ctrl_c/*/summary.json"))["status"] == "interrupted", "a saved run")
    expect(read("ctrl_c/jobs.log").count("interrupted\t") == 2, "both jobs in jobs.log")


def passes(name):
    try:
        CHECKS[name]()
    except (CheckFailed, subprocess.CalledProcessError) as failure:
        print(f"FAILED {name}: {failure}. See the logs in {Path.cwd()}.", flush=True)
        return False
    finally:
        # A launcher that gets a signal cancels its jobs.
        while LAUNCHERS:
            (process := LAUNCHERS.pop()).terminate()
            process.wait()
        while SUBMITTED:
            subprocess.call(["scancel", "--quiet", SUBMITTED.pop()])
        Path("slow").unlink(missing_ok=True)
    print(f"ok {name}: {CHECKS[name].__doc__}", flush=True)
    return True


CHECKS = {
    check.__name__.removeprefix("check_"): check
    for check in (
        check_sweep,
        check_ddp,
        check_ranks,
        check_time_limit,
        check_preemption,
        check_srun,
        check_ctrl_c,
    )
}
LAUNCHERS, SUBMITTED = [], []

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a new folder that every node can write to")
    parser.add_argument(
        "--set",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="partition, account, qos or constraint",
    )
    parser.add_argument(
        "--preempt-from",
        metavar="PARTITION",
        help="pre-empt for real, by taking the job's whole node from this partition.\n"
        "That also pre-empts the node's other jobs. The default is scontrol requeue",
    )
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--minutes", type=float, default=20, help="the longest wait for a job")
    OPTIONS = parser.parse_args()
    if OPTIONS.folder.exists():
        parser.error(f"{OPTIONS.folder} exists already. Name a new folder.")
    try:
        print(slurm("sinfo", "--version"), flush=True)
    except (OSError, subprocess.CalledProcessError) as error:
        parser.error(f"Slurm cannot be used here: {error}")
    OPTIONS.folder.mkdir(parents=True)
    os.chdir(OPTIONS.folder)
    Path("faults.py").write_text(FAULTS)
    results = [passes(name) for name in OPTIONS.only]
    sys.exit(not all(results))
