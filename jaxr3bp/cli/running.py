"""The devices, the cache and the progress bars of one command."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import jax

from ..core.arrays import as_count
from ..core.batching import use_devices
from ..core.cache.switch import compilation_cache, default_directory
from ..core.progress import show_progress
from ..flow.propagation import prepare_flow

_MAX_CPU_DEVICES = 256


@contextlib.contextmanager
def running(arguments: Namespace) -> Iterator[Path | None]:
    """Gives the cache's folder. A transfer's programs start to load here, while the rest of the library is imported."""
    folder = None if arguments.no_cache else default_directory()
    with _devices(arguments.devices), compilation_cache(folder) as cache, show_progress(not arguments.quiet):
        if arguments.command == "transfer" and arguments.model == "circular" and arguments.solver != "dopri8":
            prepare_flow(stm=True)
            prepare_flow()
        yield cache


def _devices(count: int | None) -> contextlib.AbstractContextManager[None]:
    if count is None:
        return contextlib.nullcontext()
    if as_count(count, "--devices", 0, _MAX_CPU_DEVICES):
        # Once JAX has started, the number of CPU devices is fixed.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)
    return use_devices(jax.devices()[: as_count(count, "--devices", 0, jax.device_count()) or None])
