"""One solve across two processes, under jax.distributed on this machine's loopback.

Each process holds half of a signal and half of its denoised version. On a cluster, start
`work` on every host, and let `jax.distributed.initialize()` find the others.
"""

import socket
import subprocess
import sys

PROCESSES = 2


def work(port, process):
    import jax

    jax.config.update("jax_platforms", "cpu")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)

    import jax.numpy as jnp
    import numpy as np

    import jaxcgd

    def energy(x, noisy):
        """Smoothed total variation."""
        return jnp.sum((x - noisy) ** 2) + jnp.sum(jnp.sqrt((x - jnp.roll(x, 1)) ** 2 + 1e-2))

    size = 4096
    signal = np.sign(np.sin(np.arange(size) / 200)) + np.random.default_rng(0).normal(0, 0.3, size)
    mesh = jax.make_mesh((jax.device_count(),), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("d"))
    noisy = jax.make_array_from_callback(
        (size,), sharding, lambda rows: signal[rows].astype("float32")
    )

    result = jaxcgd.minimize(energy, noisy, args=(noisy,))

    alone = jaxcgd.minimize(energy, signal, args=(signal,))
    mine = result.x.addressable_shards
    held = sum(shard.data.size for shard in mine)
    gap = max(
        np.abs(np.asarray(shard.data) - np.asarray(alone.x)[shard.index]).max() for shard in mine
    )
    print(
        f"process {process}: success {result.success}, holds {held} of {size}, gap {gap:.1e}\n",
        end="",
    )
    jax.distributed.shutdown()


def launch():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    workers = [
        subprocess.Popen([sys.executable, __file__, str(port), str(k)]) for k in range(PROCESSES)
    ]
    try:
        sys.exit(any([worker.wait(timeout=200) for worker in workers]))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        launch()
    else:
        work(int(sys.argv[1]), int(sys.argv[2]))
