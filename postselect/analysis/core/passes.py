"""Passes over a run's records, on this computer's threads or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import xarray as xr
from threadpoolctl import threadpool_limits

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.errors import InputError
from postselect.records.chunks import chunk_rows, load_chunk, signals_of

#: An address, a `distributed.Client`, or None for no cluster.
Scheduler = Any
_Found = TypeVar("_Found")
_CLIENT: ContextVar[Any] = ContextVar("client", default=None)
#: The chunks in one task of a cluster, and the most threads that a pass gains from.
_CHUNKS_IN_A_TASK, _MOST_THREADS = 8, 8
_PATIENCE = 10


@contextmanager
def connect(scheduler: Scheduler) -> Iterator[Any]:
    """A client for the block, or None."""
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address such as tcp://127.0.0.1:8786, or a client; got {scheduler!r}.")
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'postselect[dask]'.") from None
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE)
        except TimeoutError:
            raise InputError(f"The scheduler at {scheduler} has no workers. Start some with `dask worker`.") from None
        yield client


@contextmanager
def passes_on(scheduler: Scheduler) -> Iterator[None]:
    """Send the passes inside the block to this scheduler."""
    with connect(scheduler) as client:
        token = _CLIENT.set(client)
        try:
            yield
        finally:
            _CLIENT.reset(token)


def map_chunks(
    run: xr.Dataset, function: Callable[..., _Found], *columns: Array, shots: int | None = None
) -> Iterator[tuple[slice, _Found]]:
    """Yield `function(records, *columns)` for each chunk of the first `shots` shots, in order.

    The chunks are the same wherever they are worked on, and so are the numbers. `function` must be picklable.
    """
    signals, client = signals_of(run), _CLIENT.get()
    chunks = chunk_rows(run, shots)
    size = 1 if client is None else _CHUNKS_IN_A_TASK
    tasks = (
        [
            ([one[rows] for one in signals], rows.start, [one[rows] for one in columns])
            for rows in chunks[start : start + size]
        ]
        for start in range(0, len(chunks), size)
    )
    if client is None:
        threads = min(usable_cores(), _MOST_THREADS)
        with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
            found = _in_order((pool.submit(_work, function, task) for task in tasks), 2 * threads)
            yield from zip(chunks, found, strict=True)
    else:
        futures = (client.submit(_work_alone, _Parcel(function, task), pure=False, retries=2) for task in tasks)
        yield from zip(chunks, _in_order(futures, 2 * max(2, sum(client.nthreads().values()))), strict=True)


def _in_order(futures: Iterator[Any], ahead: int) -> Iterator[Any]:
    """Only a few tasks are under way at a time, which bounds the memory."""
    pending: deque[Any] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) >= ahead:
            yield from pending.popleft().result()
    while pending:
        yield from pending.popleft().result()


class _Parcel:
    """Dask would compute any collection that it found among a task's arguments, and cut up its lists."""

    def __init__(self, *content: Any) -> None:
        self.content = content


def _work(function: Callable[..., _Found], task: list[tuple[list[xr.Variable], int, list[Array]]]) -> list[_Found]:
    return [function(load_chunk(records, first), *columns) for records, first, columns in task]


def _work_alone(parcel: _Parcel) -> list[Any]:
    with threadpool_limits(1, user_api="blas"):
        return _work(*parcel.content)
