import gc
import os
from importlib.metadata import version

# Before JAX starts: four simulated devices, and quick compiles, which dominate the tests.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
if os.environ.setdefault("JAX_PLATFORMS", "cpu") == "cpu":
    os.environ["XLA_FLAGS"] += (
        " --xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    )
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share an accelerator
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowers faster
# Tracing makes many objects and few cycles, and what outlives one collection is mostly cached.
gc.set_threshold(200_000, 1_000_000)


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="one slow case of each test at most")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A sample has a case of every test, and all of the manual, the examples and stored states."""
    if not config.getoption("sample"):
        return
    seen = {item.function for item in items if not item.get_closest_marker("slow")}

    def wanted(item):
        if not item.get_closest_marker("slow") or item.path.parent.name in ("project", "stored"):
            return True
        first = item.function not in seen
        seen.add(item.function)
        return first and not item.get_closest_marker("outside_the_sample")

    kept = list(filter(wanted, items))
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_unconfigure():
    gc.freeze()  # or Python searches all those caches for cycles as it exits


@pytest.fixture
def float32():
    """JAX's default configuration."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["from Python", pytest.param("in one program", marks=pytest.mark.slow)])
def either_route(request, monkeypatch):
    """A plain call as it is, and as a sharded or a vast one would be."""
    if request.param == "in one program":
        monkeypatch.setattr("jaxcgd._base.sizes.HOST_LOOP", -1)


@pytest.fixture
def four_devices():
    if jax.device_count() < 4:
        pytest.skip("needs four devices")


@pytest.fixture
def quick_collections():
    """Keep the garbage collector off all that earlier tests left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
