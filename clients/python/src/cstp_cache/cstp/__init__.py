"""The plug-in for the CSTP server: `install()` puts the cache inside it, and edits no file.

`_seams` finds and checks the server's parts, and `_sidecar` runs a private sidecar. The cached work
is in `_embeddings`, `_search` and `_calibration`; `_writes` keeps the last two fresh. `_prefetch`
starts a record's embedding early.
"""

import asyncio
from typing import Any

from .._base import switch, variable
from .._client import AsyncClient
from .._health import log
from .._types import CacheError
from . import _calibration, _embeddings, _prefetch, _search
from ._seams import SeamError, Server
from ._sidecar import PrivateSidecar, SidecarError

__all__ = ["install"]

#: The most seconds that a call waits for another's equal work, before it does the work itself.
MAX_WAIT = 5.0


def install(*, timeout: float = 0.5) -> bool:
    """Call it before the server starts. A second call changes nothing.

    Returns whether the cache is in. If it is not, and CSTP_QUERY_CACHE has not switched it off, one
    warning says why, and the server runs as it would without this call.

    Args:
        timeout: Seconds after which a silent sidecar counts as down.
    """
    try:
        if not switch():
            return False
        server = Server.load()
        if server.is_plugged():
            return True
        client = _connect(timeout)
    except (SeamError, SidecarError, ValueError) as problem:
        log.warning("cstp-cache is off, and the server runs uncached: %s", problem)
        return False

    server.mark_plugged()
    _embeddings.install(server, client)
    _search.install(server, client)
    _calibration.install(server, client)
    _prefetch.install(server)

    async def get_metrics(params: object, agent_id: str) -> dict[str, Any]:
        try:
            metrics = await asyncio.wait_for(client.metrics(), timeout)
        except (CacheError, asyncio.TimeoutError):
            return {"cache": {"enabled": False, "sidecar_up": False}}
        return {"cache": {**metrics, "sidecar_up": True}}

    server.dispatcher.get_dispatcher().register("cstp.getMetrics", get_metrics)
    return True


def _connect(timeout: float) -> AsyncClient:
    max_wait = max(MAX_WAIT, timeout)
    if variable("_ADDRESS"):
        return AsyncClient(timeout=timeout, max_wait=max_wait)
    sidecar = PrivateSidecar()
    client = AsyncClient(
        sidecar.address, admin_token=sidecar.admin_token, timeout=timeout, max_wait=max_wait
    )
    sidecar.start(on_exit=client._session.health.failed)
    return client
