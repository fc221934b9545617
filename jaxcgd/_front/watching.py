"""The callback and the progress bar: the only host calls, made only when asked for."""

import importlib.util
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcgd._base.status import Status
from jaxcgd._front.result import Result
from jaxcgd._solve.state import State


def require_tqdm() -> None:
    """Raise before solving if the bar cannot be shown."""
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: pip install tqdm")


def asks_to_stop(callback: Callable[[Any], Any], argument: Any) -> bool:
    """Call it. It asks by returning True or by raising StopIteration."""
    try:
        answer = callback(argument)
    except StopIteration:
        return True
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_flag and bool(answer)


class Watcher:
    """Shows each iteration to the host, in one call for a whole batch."""

    def __init__(self, callback: Callable[[Result], Any] | None, progress: bool) -> None:
        self._callback = callback
        self._progress = progress
        self._bar: Any = None
        self._lock = threading.Lock()

    def __call__(self, old: State, new: State) -> State:
        summary = ~old.done, new.done, new.fun, new.internal.norm
        # io_callback is refused in a vmapped loop. This call cannot be dropped or moved
        # either, since the loop's condition reads its answer.
        stop = jax.pure_callback(
            self._on_host,
            jax.ShapeDtypeStruct((), jnp.bool_),
            summary,
            None if self._callback is None else new,
            vmap_method="broadcast_all",
        )
        return new._replace(
            status=jnp.where(stop & ~new.done, jnp.int32(Status.STOPPED), new.status)
        )

    def _on_host(self, summary: Any, state: State | None) -> np.ndarray:
        (active, done, fun, norm), state = jax.tree.map(np.array, (summary, state))
        stop = np.zeros(active.shape, bool)
        if self._callback is not None:
            for index in np.ndindex(active.shape):
                if active[index]:
                    member = jax.tree.map(lambda a, index=index: a[index], state)
                    stop[index] = asks_to_stop(self._callback, Result(member))
        if self._progress and active.any():
            self._show(active & ~done & ~stop, fun[active], norm[active])
        return stop

    def _show(self, running: np.ndarray, fun: np.ndarray, norm: np.ndarray) -> None:
        from tqdm.auto import tqdm

        text = f"f={fun.max():.6g}, |g|={norm.max():.2e}"
        if running.ndim:
            text += f", {running.sum()} of {running.size} running"
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(desc="minimize")
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
            if not running.any():
                self._bar.close()
                self._bar = None
