"""The callback and the progress bar: the only host calls, made only when asked for."""

import importlib.util
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcgd._base import checks
from jaxcgd._base.status import Status
from jaxcgd._drivers.running import Run
from jaxcgd._formats.layouts import State
from jaxcgd._xla import manual_axes
from jaxcgd._xla.batching import any_member, ask_host

# With a bar alone, this much work is done between two looks at the solve.
_SECONDS_BETWEEN_LOOKS = 0.1


def require_tqdm() -> None:
    """Raise before solving if the bar cannot be shown."""
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: pip install tqdm")


def asks_to_stop(callback: Callable[[Any], Any], argument: Any) -> bool:
    """Run the callback. It asks by returning True or by raising StopIteration."""
    try:
        answer = callback(argument)
    except StopIteration:
        return True
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_flag and bool(answer)


def on_states(callback: Any, wrap: Callable[[State], Any]) -> Callable[[State], bool] | None:
    """Return a test of whether the callback asks to stop, at the present precision of products."""
    if callback is None:
        return None
    asks = jax.default_matmul_precision(jax.default_matmul_precision.value)(asks_to_stop)
    return lambda state: asks(callback, wrap(state))


class _Watched(NamedTuple):
    solve: Any
    nit: jax.Array
    iterations: jax.Array  # before the next look; 0 once it has ended
    stopped: jax.Array


def solve(run: Run, stops: Callable[[State], bool] | None, progress: bool) -> Any:
    """Return the last state. The host sees what happens, if it has asked to.

    Outside ``jit`` Python runs the loop, so exceptions and Ctrl-C arrive as they are.
    """
    if stops is None and not progress:
        return run.solution()
    watcher = _Watcher(stops, _Bar() if progress else None)
    first, advance, state_of = run.in_parts(in_step=stops is not None)

    def look(old: _Watched) -> _Watched:
        new = state_of(solve := advance(old.solve, old.iterations))
        active, norm = old.iterations > 0, new.internal.account.norm
        summary = active, new.done, new.nit - old.nit, new.fun, norm
        answer = ask_host(watcher.answer, old.iterations, summary, stops and new)
        stopped = old.stopped | ((answer == 0) & ~new.done)
        watched = _Watched(solve, new.nit, jnp.where(new.done | stopped, 0, answer), stopped)
        return manual_axes.vary(watched, axes)

    def going(watched: _Watched) -> jax.Array:
        return any_member(watched.iterations > 0)

    start = state_of(first)
    axes, one = manual_axes.varying_axes(start.fun), jnp.ones_like(start.nit)
    watched = manual_axes.vary(_Watched(first, start.nit, one, one == 0), axes)
    try:
        if checks.is_traced((going(watched), watched)):
            watched = lax.while_loop(going, look, watched)
        else:
            while going(watched):
                watched = look(watched)
    finally:
        watcher.close()
    end = state_of(watched.solve)
    return end._replace(status=jnp.where(watched.stopped, jnp.int32(Status.STOPPED), end.status))


class _Bar:
    """This wraps a tqdm bar. A compiled solve may run many times, so it can be opened again."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.RLock()
        self._last_look = time.perf_counter()

    def show(self, running: np.ndarray, iterations: int, fun: float, norm: float) -> float:
        """Update the bar, and return the seconds since the last call."""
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
    """This is the host's side. Its arrays have the batch's axes first."""

    def __init__(self, callback: Callable[[State], bool] | None, bar: _Bar | None) -> None:
        self._callback, self._bar = callback, bar

    def answer(self, iterations: np.ndarray, summary: Any, state: State | None) -> np.ndarray:
        active, done, taken, fun, norm = summary
        try:
            stop = self._stops(active & (taken > 0), state)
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
                stop[index] = self._callback(member)
        return stop

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
