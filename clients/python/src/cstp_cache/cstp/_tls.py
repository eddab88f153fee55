"""Gives the server's HTTP clients one TLS context, in place of a new one for each call.

The server builds an `httpx.AsyncClient` for every call to Gemini or Chroma. Each one loads all the
trusted certificates, which takes tens of milliseconds during which no other request runs.
"""

import functools
import importlib
import os
import ssl
import sys
from typing import Any

#: A client that is given one of these verifies in its own way, or would change the shared context.
_OWN_TLS_OPTIONS = frozenset({"verify", "cert", "trust_env", "transport", "http1", "http2"})
_TRUST_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")


def install() -> None:
    try:
        client_class = importlib.import_module("httpx").AsyncClient
    except ImportError:  # Without httpx, the server calls Chroma through urllib.
        return
    initialize = client_class.__init__

    @functools.wraps(initialize)
    def initialize_with_shared_context(client: Any, *args: Any, **options: Any) -> None:
        caller = str(sys._getframe(1).f_globals.get("__name__"))
        if caller.startswith("a2a.") and not args and _OWN_TLS_OPTIONS.isdisjoint(options):
            options["verify"] = _context(_trusted_certificates())
        initialize(client, *args, **options)

    client_class.__init__ = initialize_with_shared_context


@functools.lru_cache(maxsize=1)
def _context(certificates: object) -> ssl.SSLContext:
    """httpx's default context. It is built again when the argument changes."""
    context: ssl.SSLContext = sys.modules["httpx"].create_ssl_context()
    return context


def _trusted_certificates() -> tuple[object, ...]:
    """Identifies the files that httpx trusts, so that a change to them counts at the next call."""
    paths = [os.environ.get(name, "") for name in _TRUST_VARIABLES]
    if certifi := sys.modules.get("certifi"):
        paths.append(certifi.where())
    return tuple(map(_identity, paths))


def _identity(path: str) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return path
    return path, status.st_ino, status.st_size, status.st_ctime_ns
