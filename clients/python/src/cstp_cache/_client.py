"""The two clients. They differ only in how they wait."""

import contextlib
from collections.abc import AsyncIterator, Coroutine, Iterable, Iterator
from typing import Any, TypedDict

from typing_extensions import Self, Unpack

from ._base import Base
from ._scheduling import in_thread
from ._types import Embedding, Key, Lookup, Params, Reply, Stored


class LookupOptions(TypedDict, total=False):
    """The options of `lookup`, which `Client.cached` explains. Times are in seconds."""

    text: str | None
    tenant: str | None
    versions: Iterable[str]
    tags: Iterable[str]
    embedding: Embedding | None
    category: str | None
    ttl: float | None
    lease_time: float | None
    idle: float | None
    low_priority: bool


class Target(TypedDict, total=False):
    """What to invalidate: one of these, a tenant, or one of these within a tenant."""

    key: Key
    tag: str
    namespace: str
    method: str
    decision_id: str
    tool: str
    all: bool
    tenant: str


class Client(Base[Reply]):
    """Safe to share between threads, and to use after a fork."""

    def lookup(
        self, namespace: str, params: Params | None = None, **options: Unpack[LookupOptions]
    ) -> Lookup:
        """A hit, a lease, or neither if the call is not cached or the sidecar is down."""
        session = self._session
        return session.transport.run(session.lookup(session.question(namespace, params, **options)))

    def store(
        self,
        lease: str,
        value: bytes | None = None,
        *,
        negative: str | None = None,
        ttl: float | None = None,
        cost: float | None = None,
    ) -> Stored:
        """Ends a lease with a value, or the reason why there is none. Times are in seconds."""
        return self._session.transport.run(self._session.store(lease, value, negative, ttl, cost))

    def release(self, lease: str) -> bool:
        """Ends a lease with no result. False if it had ended, or the sidecar is down."""
        return self._session.transport.run(self._session.release(lease))

    def notify_write(
        self, method: str, params: Params | None = None, *, tenant: str | None = None
    ) -> bool:
        """Reports a CSTP write. Never raises. False if the notice has to be delivered later."""
        return self._session.transport.run(self._session.notify_write(method, params, tenant))

    @contextlib.contextmanager
    def writing(
        self, method: str, params: Params | None = None, *, tenant: str | None = None
    ) -> Iterator[None]:
        """Reports the write made in the block, however the block ends."""
        try:
            yield
        finally:
            self.notify_write(method, params, tenant=tenant)

    def invalidate(self, **target: Unpack[Target]) -> int | None:
        """How many entries were dropped, or None if it has to be delivered later."""
        return self._session.transport.run(self._session.invalidate(dict(target)))

    def metrics(self) -> dict[str, Any]:
        """The `cache` object of `cstp.getMetrics`."""
        return self._session.transport.run(self._session.metrics())

    def call(
        self,
        method: str,
        params: Params | None = None,
        *,
        token: str | None = None,
        timeout: float = 60.0,
    ) -> Reply:
        steps = self._session.call(method, params, token or self._token, timeout)
        return self._session.transport.run(steps)

    def close(self) -> None:
        """Tries once more to deliver lost notices. Decorated functions then run uncached."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(Base[Coroutine[Any, Any, Reply]]):
    """`Client` with methods to await, under asyncio or Trio. It is tied to no event loop."""

    async def lookup(
        self, namespace: str, params: Params | None = None, **options: Unpack[LookupOptions]
    ) -> Lookup:
        question = self._session.question(namespace, params, **options)
        return await self._session.transport.run_async(self._session.lookup(question))

    async def store(
        self,
        lease: str,
        value: bytes | None = None,
        *,
        negative: str | None = None,
        ttl: float | None = None,
        cost: float | None = None,
    ) -> Stored:
        steps = self._session.store(lease, value, negative, ttl, cost)
        return await self._session.transport.run_async(steps)

    async def release(self, lease: str) -> bool:
        return await self._session.transport.run_async(self._session.release(lease))

    async def notify_write(
        self, method: str, params: Params | None = None, *, tenant: str | None = None
    ) -> bool:
        steps = self._session.notify_write(method, params, tenant)
        return await self._session.transport.run_async(steps)

    @contextlib.asynccontextmanager
    async def writing(
        self, method: str, params: Params | None = None, *, tenant: str | None = None
    ) -> AsyncIterator[None]:
        try:
            yield
        finally:
            await self.notify_write(method, params, tenant=tenant)

    async def invalidate(self, **target: Unpack[Target]) -> int | None:
        return await self._session.transport.run_async(self._session.invalidate(dict(target)))

    async def metrics(self) -> dict[str, Any]:
        return await self._session.transport.run_async(self._session.metrics())

    async def call(
        self,
        method: str,
        params: Params | None = None,
        *,
        token: str | None = None,
        timeout: float = 60.0,
    ) -> Reply:
        steps = self._session.call(method, params, token or self._token, timeout)
        return await self._session.transport.run_async(steps)

    async def close(self) -> None:
        await in_thread(self._session.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
