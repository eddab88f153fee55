"""Sees a store's writes at the store itself, whichever method or tool makes them."""

import asyncio
import functools
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from .._base import variable
from .._client import AsyncClient
from .._types import CacheError

#: Seconds for which a store is read uncached after a failed write, which may yet take effect.
QUARANTINE = 60.0
_ATTRIBUTE = "_cstp_cache_watch"


class WriteWatch:
    """Wraps a store's writes in place, as the server goes by the store's class."""

    def __init__(self, client: AsyncClient, namespace: str) -> None:
        self._client = client
        self._namespace = namespace
        self._quarantine_ends = 0.0
        self._is_shared = bool(variable("_ADDRESS"))
        self._cleanup: asyncio.Task[None] | None = None
        #: Part of each key. It is random and changes with each write, so no entry answers for
        #: another store, or for this one as it was, whatever becomes of the invalidation.
        self.version = os.urandom(16).hex()

    @staticmethod
    def of(store: Any) -> "WriteWatch | None":
        watch: WriteWatch | None = getattr(store, "__dict__", {}).get(_ATTRIBUTE)
        return watch

    def attach(self, store: Any, writes: Iterable[str]) -> bool:
        """False, with a warning, if the store cannot be watched and so must not be cached."""
        try:
            for name in writes:
                setattr(store, name, self._watched(getattr(store, name)))
            vars(store)[_ATTRIBUTE] = self
        except (AttributeError, TypeError, ValueError) as problem:
            topic = f"cstp-cache cannot see the writes of {type(store).__name__}, so it is uncached"
            self._client._session.health.warn_once(topic, problem)
            return False
        return True

    def is_quarantined(self) -> bool:
        return time.monotonic() < self._quarantine_ends

    def _watched(self, write: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
        @functools.wraps(write)
        async def watched(*args: Any, **kwargs: Any) -> Any:
            result = False
            try:
                result = await write(*args, **kwargs)
                return result
            finally:
                await self._written(failed=result is False)

        return watched

    async def _written(self, *, failed: bool) -> None:
        self.version = os.urandom(16).hex()
        if failed:
            self._quarantine_ends = time.monotonic() + QUARANTINE
        if self._is_shared:
            # Another server may have the same store open, and knows nothing of the new version.
            await self._invalidate()
        elif self._cleanup is None or self._cleanup.done():
            # This only frees room, so the write does not queue for the event loop once more.
            self._cleanup = asyncio.create_task(self._invalidate())

    async def _invalidate(self) -> None:
        try:
            await self._client.invalidate(namespace=self._namespace)
        except CacheError as refusal:
            self._client._session.health.warn_once("an invalidation was refused", refusal)
