"""The plug-in for the CSTP server: `install()` puts the cache inside it, and edits no file.

| Job | Modules |
|---|---|
| Getting into the server | `_autoload` calls `install()`, and `_seams` checks the server's parts |
| Embeddings | `_embeddings`, `_prefetch`, `_codecs`, and `_hedge` for equal calls at once |
| Vector searches | `_search`, and `_indexes` for what differs between vector stores |
| The list of decisions | `_decisions`, which has a table of its own, `_rows` and `_tally` |
| Calibration | `_calibration` |
| One TLS context for all calls | `_tls` |
| `cstp.getMetrics` and `GET /metrics` | `_metrics` |
"""

from .._base import switch, variable
from .._client import AsyncClient
from .._health import log
from . import _calibration, _decisions, _embeddings, _metrics, _prefetch, _search, _tls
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
        list_bytes = _decisions.memory_limit()
        client = _connect(timeout)
    except (SeamError, SidecarError, ValueError) as problem:
        log.warning("cstp-cache is off, and the server runs uncached: %s", problem)
        return False

    server.mark_plugged()
    _embeddings.install(server, client)
    _search.install(server, client)
    _decisions.install(server, client, list_bytes)
    _calibration.install(server, client)
    _prefetch.install(server)
    _tls.install()
    _metrics.install(server, client, timeout)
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
