"""Telling the failures that a user can mend from bugs."""

import errno

from forestseg.errors import UserError

# PyTorch reports a failed allocation as a RuntimeError with one of these in its text.
_ALLOCATION_FAILURES = ("out of memory", "can't allocate memory", "not enough memory", "std::bad_alloc")


def advice_for(error: BaseException) -> str | None:
    """One line with the cause and the mend of a failure, or None if it is not the user's to mend."""
    if isinstance(error, UserError):
        return " ".join(str(error).splitlines())
    if is_out_of_memory(error):
        return (
            "Memory ran out: crop the cloud or, with `forestseg run`, set tiling.memory_gb below the free "
            "memory so that it works in smaller tiles."
        )
    if isinstance(error, OSError) and error.errno is not None:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"The disk cannot take the output ({error.strerror}): free some space or write elsewhere."
        return f"Cannot use {error.filename or 'a file'} ({error.strerror}): check its path and permissions."
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error is a failed allocation, on the host or on a GPU."""
    if isinstance(error, RuntimeError):
        return any(text in str(error) for text in _ALLOCATION_FAILURES)
    return isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
