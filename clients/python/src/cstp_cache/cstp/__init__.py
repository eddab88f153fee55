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

import contextlib
import sys

from .._client import AsyncClient
from .._environment import switch, variable
from .._health import log
from .._local import status
from . import _calibration, _decisions, _embeddings, _metrics, _prefetch, _search, _tls
from ._seams import SeamError, Server

__all__ = ["install"]


def install(*, timeout: float = 0.5) -> bool:
    """Call it before the server starts. A second call changes nothing.

    It writes one line to standard error, which says what is cached or why nothing is. It returns
    False if the cache is switched off, does not fit this server, or cannot start its sidecar.

    Args:
        timeout: Seconds after which a silent sidecar counts as down.
    """
    try:
        if not switch():
            _say("cstp-cache is off, and the server runs uncached: CSTP_QUERY_CACHE is false")
            return False
        server = Server.load()
        if (outcome := server.earlier_outcome()) is not None:
            return outcome
        list_bytes = _decisions.memory_limit()
        connect = AsyncClient if variable("_ADDRESS") else AsyncClient.local
        client = connect(timeout=timeout)
    except (SeamError, ValueError) as problem:
        log.warning("cstp-cache is off, and the server runs uncached: %s", problem)
        return False

    # This happens even if there is no sidecar now. Another process may yet start one, and would
    # serve stale searches if this one did not report its writes.
    _embeddings.install(server, client)
    _search.install(server, client)
    _decisions.install(server, client, list_bytes)
    _calibration.install(server, client)
    _prefetch.install(server)
    _tls.install()
    _metrics.install(server, client, timeout)
    outcome = _announce(client, keeps_lists=list_bytes > 0)
    server.record_outcome(outcome)
    return outcome


def _announce(client: AsyncClient, *, keeps_lists: bool) -> bool:
    """Writes the start line. False if the local sidecar cannot be started."""
    sidecar, session = status(client), client._session
    if sidecar.problem:
        message = "cstp-cache has no sidecar, so embeddings, searches and calibration are uncached"
        log.warning("%s: %s", message, sidecar.problem)
        return False
    # Releasing no lease changes nothing. If the sidecar does not answer, or refuses our token, the
    # client's own warning is the start line.
    session.transport.run(session.release(""))
    if session.health.usable():
        last = ", calibration and the decision list" if keeps_lists else " and calibration"
        _say(
            f"cstp-cache: caching embeddings, vector searches{last}; "
            f"the sidecar is at {sidecar.address}; `cstp-cache stats` shows its figures"
        )
    return True


def _say(line: str) -> None:
    """Not logged, because servers hide what is below a warning. Standard output may carry MCP."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
