"""The controls of failing_allocator.c."""
import contextlib
import mmap
import tempfile

FAIL_ONE_IN, FAILURES, HEAP_BYTES, POOLED_BYTES, COUNTDOWN = range(5)  # struct dials


@contextlib.contextmanager
def shared_dials():
    """Yields the dials, and the environment in which a daemon obeys them."""
    with tempfile.NamedTemporaryFile() as file:
        file.truncate(mmap.PAGESIZE)
        yield (memoryview(mmap.mmap(file.fileno(), 0)).cast("Q"),
               {"SOAK_DIALS": file.name, "TSAN_OPTIONS": "halt_on_error=1"})
