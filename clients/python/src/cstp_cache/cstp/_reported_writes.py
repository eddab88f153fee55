"""Follows a decision store of an unknown kind, by the writes that go through its methods.

Nothing here notices a writer that has no plug-in. What was cached from such a store stays until its
TTL has passed.
"""

import functools
import os
import time
from collections.abc import Awaitable, Callable
from typing import Any

from .._client import AsyncClient
from .._types import CacheError
from ._seams import DECISION_WRITES

#: Seconds for which a store is read uncached after a failed write, which may yet take effect.
QUARANTINE = 60.0
#: Calibration is the only entry in the sidecar that is computed from the decision store.
CALIBRATION = "calibration"


class ReportedWrites:
    """Wraps the store's write methods."""

    def __init__(self, store: Any, client: AsyncClient) -> None:
        self._client = client
        self._quarantine_ends = 0.0
        self._version = os.urandom(16).hex()
        for name in DECISION_WRITES:
            setattr(store, name, self._reported(getattr(store, name)))

    async def version(self) -> str | None:
        return None if time.monotonic() < self._quarantine_ends else self._version

    def _reported(self, write: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
        @functools.wraps(write)
        async def reported(*args: Any, **kwargs: Any) -> Any:
            result = False
            try:
                result = await write(*args, **kwargs)
                return result
            finally:
                await self._report(failed=result is False)

        return reported

    async def _report(self, *, failed: bool) -> None:
        # The new version keeps this process fresh even if the sidecar never hears of the write.
        self._version = os.urandom(16).hex()
        if failed:
            self._quarantine_ends = time.monotonic() + QUARANTINE
        # Another process may have the same store open, and knows nothing of the new version.
        try:
            await self._client.invalidate(namespace=CALIBRATION)
        except CacheError as refusal:
            self._client._session.health.warn_once("an invalidation was refused", refusal)
