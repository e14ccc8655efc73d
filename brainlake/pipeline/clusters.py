"""Starts or joins the Dask cluster that `--cluster` names."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from brainlake.errors import BrainlakeError


@contextmanager
def connected(cluster: str | None, workers: int | None) -> Iterator[None]:
    """Make a client active, unless `cluster` is None and threads will do."""
    if cluster is None:
        yield
        return
    if cluster != "local" and ":" not in cluster:
        raise BrainlakeError(f"--cluster takes 'local' or a scheduler's address, not {cluster!r}.")
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address = cluster
        if cluster == "local":
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        stack.enter_context(Client(address))
        yield
