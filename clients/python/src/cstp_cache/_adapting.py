"""What the adapters for other libraries have in common.

An adapter's logic is written once, as coroutines. For an async library they are awaited as usual.
For a plain one nothing in them ever suspends, so they run to their end without an event loop.
"""

import functools
import numbers
import os
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from ._client import AsyncClient, Client
from ._environment import variable
from ._session import Session
from ._transport import Steps

T = TypeVar("T")


@dataclass(frozen=True)
class Runner:
    """Makes an adapter's calls, by blocking or by awaiting as the adapted library does."""

    session: Session
    is_async: bool

    async def sidecar(self, steps: Steps[T]) -> T:
        transport = self.session.transport
        return await transport.run_async(steps) if self.is_async else transport.run(steps)

    async def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls a function of the adapted library."""
        result = function(*args, **kwargs)
        return await result if self.is_async else result

    def finish(self, work: Coroutine[Any, Any, Any]) -> Any:
        """What the library's caller expects: the coroutine itself, or else its result."""
        if self.is_async:
            return work
        try:
            work.send(None)
        except StopIteration as end:
            return end.value
        raise AssertionError("a blocking call was suspended")


def check_ttl(ttl: object) -> None:
    """A bad one would otherwise fail the adapted library's calls, far from where it was given."""
    if ttl is not None and not isinstance(ttl, numbers.Real):
        raise TypeError(f"ttl must be a number of seconds, not {ttl!r}")


def session_of(client: Client | AsyncClient | None) -> Session:
    """Either kind of client serves plain and async libraries alike."""
    if client is None:
        settings = (item for item in os.environ.items() if item[0].startswith("CSTP_QUERY_CACHE"))
        client = _default_client(frozenset(settings))
    if not isinstance(client, Client | AsyncClient):
        kind = type(client).__qualname__
        raise TypeError(f"client must be a cstp_cache Client or AsyncClient, not {kind}")
    return client._session


@functools.lru_cache(maxsize=4)
def _default_client(_settings: frozenset[tuple[str, str]]) -> Client:
    """Shared, because a web application may wrap a collection anew for every request."""
    return Client() if variable("_ADDRESS") else Client.local()
