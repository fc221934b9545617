"""The callback and the progress bar: the only host calls, made only when asked for."""

import importlib.util
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import checks
from jaxcgd._base.status import Status
from jaxcgd._front.result import Result
from jaxcgd._solve.state import State
from jaxcgd._xla import manual_axes
from jaxcgd._xla.batching import any_member, ask_host

# By up to so many iterations. Beside the state it passes on whatever else its route needs.
Advance = Callable[[State, Any, Any], tuple[State, Any]]

# With a bar alone, this much work is done between two looks at the solve.
_SECONDS_BETWEEN_LOOKS = 0.1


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


def solve(
    advance: Advance,
    state: State,
    rest: Any,
    callback: Callable[[Result], Any] | None,
    progress: bool,
) -> State:
    """Iterate until done, and show the host what happens.

    Outside ``jit`` Python runs the loop, so exceptions and Ctrl-C arrive as they are.
    """
    watcher = _Watcher(callback, _Bar() if progress else None)

    def look(carry: tuple[State, Any, jax.Array]) -> tuple[State, Any, jax.Array]:
        old, rest, iterations = carry
        new, rest = advance(old, rest, iterations)
        summary = ~old.done, new.done, new.nit - old.nit, new.fun, new.internal.norm
        # The answer is how many iterations to take before the next look; 0 to stop.
        answer = ask_host(watcher.answer, iterations, summary, None if callback is None else new)
        status = jnp.where((answer == 0) & ~new.done, jnp.int32(Status.STOPPED), new.status)
        return manual_axes.vary((new._replace(status=status), rest, answer), axes)

    def going(carry: tuple[State, Any, jax.Array]) -> jax.Array:
        return any_member(~carry[0].done)

    axes = manual_axes.varying_axes(state.fun)
    carry = state, rest, jnp.ones_like(state.nit)
    if checks.is_traced(going(carry)):
        return lax.while_loop(going, look, carry)[0]
    try:
        while going(carry):
            carry = look(carry)
    finally:
        watcher.close()
    return carry[0]


class _Bar:
    """A tqdm bar. A compiled solve may run many times, so it can be opened again."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.RLock()
        self._last_look = time.perf_counter()

    def show(self, running: np.ndarray, iterations: int, fun: float, norm: float) -> float:
        """Returns the seconds since the last call."""
        from tqdm.auto import tqdm

        finished = running.size - int(running.sum())
        with self._lock:
            if self._bar is None:
                # The bar's clock starts now, so what is finished must not count towards the rate.
                batch = {"total": running.size, "initial": finished, "unit": "solve"}
                self._bar = tqdm(desc="minimize", **(batch if running.ndim else {}))
            self._bar.set_postfix_str(f"f={fun:.6g}, |g|={norm:.2e}", refresh=False)
            self._bar.update(finished - self._bar.n if running.ndim else iterations)
            if not running.any():
                self.close()
            before, self._last_look = self._last_look, time.perf_counter()
            return self._last_look - before

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None


class _Watcher:
    """The host's side. Its arrays have the batch's axes first."""

    def __init__(self, callback: Callable[[Result], Any] | None, bar: _Bar | None) -> None:
        self._callback, self._bar = callback, bar

    def answer(self, iterations: np.ndarray, summary: Any, state: State | None) -> np.ndarray:
        active, done, taken, fun, norm = summary
        try:
            stop = self._stops(active, state)
        except BaseException:
            self.close()
            raise
        count = 1
        if self._bar is not None:
            running = active & ~done & ~stop
            seconds = self._bar.show(
                running, int(taken.max()), fun[active].max(), norm[active].max()
            )
            if self._callback is None:
                growth = min(2, _SECONDS_BETWEEN_LOOKS / max(seconds, 1e-9))
                count = max(1, int(growth * taken.max()))
        return np.where(stop, 0, count).astype(iterations.dtype)

    def _stops(self, active: np.ndarray, state: State | None) -> np.ndarray:
        stop = np.zeros(active.shape, bool)
        if self._callback is not None:
            for index in map(tuple, np.argwhere(active)):
                member = jax.tree.map(lambda a, index=index: a[index], state)
                stop[index] = asks_to_stop(self._callback, Result(member))
        return stop

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
