"""The errors that users are meant to read."""

import errno


class InputError(ValueError):
    """A setting or a file that cannot be used. The message names the cause and the way out.

    The commands print it with no traceback.
    """


class Diverged(RuntimeError):
    """A run's loss stopped being finite. Its folder is complete."""


class ProcessFailed(RuntimeError):
    """One process of a run ended early, for the cause in the message."""


def is_out_of_host_memory(error: BaseException) -> bool:
    """Return True if Python, the operating system or torch failed to allocate memory."""
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and "can't allocate memory" in str(error))
    )


def plain_message(error: BaseException) -> str | None:
    """Return the message for a user, or None for a bug, which needs its traceback."""
    if isinstance(error, InputError | Diverged | ProcessFailed):
        return str(error)
    if is_out_of_host_memory(error):
        return "The memory ran out. Use less data, a smaller model or micro_batch, or more memory."
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename} cannot be used: {error.strerror}."
    return None
