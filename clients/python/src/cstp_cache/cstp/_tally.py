"""Has the sidecar count the reads of the decision lists, although those are kept in this process.

The sidecar counts lookups and nothing else. So each list has a receipt there: an empty entry whose
cost is the time that the list took to load. A read from memory looks the receipt up, which counts
as a hit that saved that time. A load looks up a key that has no entry, which counts as a miss.
All of this happens in the background, and no answer depends on it.
"""

import asyncio
import contextlib
import os
from collections import deque
from dataclasses import dataclass

from .._client import AsyncClient
from .._types import CacheError

NAMESPACE = "decisionList"
#: In seconds. The read that renews a receipt counts as a miss.
RECEIPT_TTL = 3600.0
MAX_QUEUED = MAX_RECEIPTS = 256


@dataclass(frozen=True)
class ListRead:
    #: Tells a store's lists apart.
    name: str
    is_hit: bool
    load_seconds: float


class Tally:
    def __init__(self, client: AsyncClient) -> None:
        self._client = client
        self._queue: deque[ListRead] = deque(maxlen=MAX_QUEUED)
        #: The random key of each list's receipt, by the list's name.
        self._receipts: dict[str, str] = {}
        self._sender: asyncio.Task[None] | None = None

    def count(self, read: ListRead) -> None:
        self._queue.append(read)
        if self._sender is None or self._sender.done():
            with contextlib.suppress(RuntimeError):  # No event loop runs. A later read sends it.
                self._sender = asyncio.get_running_loop().create_task(self._send_queue())

    async def _send_queue(self) -> None:
        while self._queue:
            with contextlib.suppress(CacheError):
                await self._send(self._queue.popleft())

    async def _send(self, read: ListRead) -> None:
        if len(self._receipts) >= MAX_RECEIPTS:
            self._receipts.clear()
        unused_key = os.urandom(16).hex()
        receipt = self._receipts.setdefault(read.name, unused_key)
        key = receipt if read.is_hit else unused_key
        found = await self._client.lookup(
            NAMESPACE, {"receipt": key}, ttl=RECEIPT_TTL, idle=RECEIPT_TTL
        )
        if found.lease and key == receipt:
            await self._client.store(found.lease, b"", cost=read.load_seconds)
        elif found.lease:
            await self._client.release(found.lease)
