"""Checks that all processes, and a run that is resumed, have one training set."""

from tsa.errors import InputError
from tsa.ranks import Ranks
from tsa.resizing.fingerprint import Fingerprint, fingerprint, same_sums, stream_head
from tsa.resizing.samples import Samples
from tsa.resizing.streamed import StreamedSamples


def checked_fingerprint(
    samples: Samples, ranks: Ranks, saved: Fingerprint | None, saved_size: int | None
) -> Fingerprint:
    """`saved` is from the start of a checkpoint's run, and `saved_size` from its last epoch."""
    is_stream = isinstance(samples, StreamedSamples)
    # A stream may give its samples only once, so it is read apart only to confirm a difference.
    data = stream_head(samples) if is_stream else fingerprint(samples)
    first, *others = ranks.gather(data)
    for other in others:
        is_comparable = is_stream or first["repeats"]
        if other["size"] != first["size"] or (is_comparable and not same_sums(first, other)):
            raise InputError(
                "The processes have different training data. TSABatchCallback gives each its "
                "share of every batch, so the data set must not be split by rank, and any random "
                "split must be seeded alike on all of them. With keep_recipe=True each process "
                "reads its own loader."
            )
    if saved is None:
        return data
    if data["size"] not in (saved["size"], saved_size):
        raise _changed(f" (from {saved['size']} samples to {data['size']})")
    if data["size"] == saved["size"] and _differs(samples, data, saved):
        raise _changed("")
    return saved


def _differs(samples: Samples, data: Fingerprint, saved: Fingerprint) -> bool:
    if not isinstance(samples, StreamedSamples):
        return saved["repeats"] and data["repeats"] and not same_sums(saved, data)
    if saved["repeats"]:
        # Format 1 summed a pass of its own, which the stream was able to repeat.
        return not same_sums(saved, fingerprint(samples))
    if not saved["sums"] or same_sums(saved, data):
        return False
    return same_sums(data, stream_head(samples))


def _changed(sizes: str) -> InputError:
    return InputError(
        f"The training data has changed since the checkpoint{sizes}. "
        "Resume with the same data, or load only the weights and start a new run."
    )
