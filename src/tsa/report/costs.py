"""What a run had spent by each of its steps."""

import numpy as np

from tsa.runs.reader import Run, is_number


def samples_used(run: Run, charge_probes: bool) -> np.ndarray:
    """The running total of samples, with the probes if they are charged."""
    samples = run.metrics["samples"].to_numpy(dtype=float)
    return samples + probes_used(run) if charge_probes else samples


def probes_used(run: Run) -> np.ndarray:
    """The running total of probe samples. If only their sum is known, they all came first."""
    if "probe_samples" in run.metrics:
        return np.maximum.accumulate(np.nan_to_num(run.metrics["probe_samples"].to_numpy()))
    total = run.summary.get("probe_samples")
    return np.full(len(run.metrics), total if is_number(total) else 0, dtype=float)


def total(running: np.ndarray) -> float:
    """The end of a running total, which is 0 for a run that took no step."""
    return float(running[-1]) if len(running) else 0.0
