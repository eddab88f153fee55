"""Takes a batch of texts through the sidecar.

1. One call looks up all the distinct texts, and gets a lease for each that is not cached.
2. The embedder gets the texts that did not hit.
3. One call stores their vectors.

A lone text waits for another caller who is embedding it. A batch waits only briefly, because two
batches may each hold a lease that the other wants.
"""

import copy
import hashlib
import os
import struct
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from .. import _api
from .._adapting import Runner
from .._api import FIRST_WAIT, Rpc, millis
from .._session import Session
from .._transport import Steps
from .._types import CacheError
from .._vectors import MAX_BYTES, batch_timeout
from . import _codec

Kind = Literal["query", "document"]

DEFAULT_TTL = 24 * 3600.0
#: The most texts that the sidecar looks up in one call. A longer list is embedded in parts.
MAX_TEXTS = 1024
#: Seconds that the embedder may take for a call, and for each text in it, before the leases end.
LEASE_TIME, LEASE_TIME_PER_TEXT = 10.0, 0.5


@dataclass
class _Found:
    """The stored values and the leases, by text."""

    values: dict[str, bytes] = field(default_factory=dict)
    leases: dict[str, str] = field(default_factory=dict)


class EmbeddingCache:
    """The embeddings of one model, for one kind of text."""

    def __init__(
        self, runner: Runner, model: Sequence[str], kind: Kind, ttl: float = DEFAULT_TTL
    ) -> None:
        self.runner = runner
        self._session = runner.session
        self._blank = runner.session.question(
            f"{kind}Embedding",
            None,
            versions=[_hash(name) for name in model],
            ttl=ttl,
            idle=ttl or None,
            # Documents seldom repeat, and indexing many must not evict the searches.
            low_priority=kind == "document",
        )

    async def embed(self, texts: Any, compute: Callable[[Any], Any]) -> Any:
        """What `compute(texts)` would give. Anything but a list of texts goes there unchanged."""
        if not isinstance(texts, list | tuple) or {type(text) for text in texts} != {str}:
            return await self.runner.call(compute, texts)
        distinct = list(dict.fromkeys(texts))
        vectors: dict[str, Any] = {}
        is_matrix = True
        for start in range(0, len(distinct), MAX_TEXTS):
            part = distinct[start : start + MAX_TEXTS]
            found = await self.runner.sidecar(self._look_up(part))
            vectors |= self._decoded(found.values)
            is_matrix &= all(map(_codec.is_matrix_row, found.values.values()))
            missing = [text for text in part if text not in vectors]
            if not missing:
                continue
            result = await self._compute_and_store(missing, found.leases, compute)
            if len(missing) == len(texts):
                return result
            if not _is_batch_of(len(missing), result):
                # There is no telling which part of this result belongs to which text.
                return await self.runner.call(compute, texts)
            vectors.update(zip(missing, result, strict=True))
            is_matrix &= _codec.is_array(result)

        ordered = [vectors[text] for text in texts]
        if is_matrix:
            return _codec.to_matrix(ordered)
        # A caller who changes one vector must not change that of a repeated text.
        return ordered if len(distinct) == len(texts) else [copy.copy(each) for each in ordered]

    async def embed_one(self, text: Any, compute: Callable[[Any], Any]) -> Any:
        """As `embed`, for an embedder that takes one text and gives one vector."""

        async def compute_batch(texts: list[Any]) -> list[Any]:
            return [await self.runner.call(compute, texts[0])]

        vectors = await self.embed([text], lambda texts: self.runner.finish(compute_batch(texts)))
        return vectors[0]

    async def _compute_and_store(
        self, texts: list[str], leases: dict[str, str], compute: Callable[[Any], Any]
    ) -> Any:
        try:
            # The embedder gets a list of its own, as some change the texts in place.
            result = await self.runner.call(compute, list(texts))
            values = self._encoded(texts, result) if leases else {}
        except Exception:
            await self.runner.sidecar(self._store(leases, {}))
            raise
        except BaseException:
            # A cancelled caller should not wait for the sidecar.
            self._release_later(leases.values())
            raise
        await self.runner.sidecar(self._store(leases, values))
        return result

    def _encoded(self, texts: list[str], result: Any) -> dict[str, bytes]:
        try:
            if not _is_batch_of(len(texts), result):
                raise TypeError(
                    "the embedder must return a list or a matrix, one row for each text"
                )
            in_matrix = _codec.is_array(result)
            pairs = zip(texts, result, strict=True)
            return {text: _codec.encode(vector, in_matrix=in_matrix) for text, vector in pairs}
        except (TypeError, ValueError) as problem:
            self._warn(problem)
            return {}

    def _decoded(self, values: dict[str, bytes]) -> dict[str, Any]:
        try:
            return {text: _codec.decode(value) for text, value in values.items()}
        except (ImportError, KeyError, ValueError, struct.error) as problem:
            self._warn(f"a stored vector cannot be read ({problem!r})")
            return {}

    def _look_up(self, texts: list[str]) -> Steps[_Found]:
        try:
            if len(texts) > 1:
                return (yield from self._look_up_many(texts))
            question = _api.LOOKUP.request()
            self._fill(question, texts[0], 1)
            one = yield from self._session.lookup(question)
        except CacheError as refusal:
            self._warn(refusal)
            return _Found()
        values = {texts[0]: one.value} if one.value else {}
        return _Found(values, {texts[0]: one.lease} if one.lease else {})

    def _look_up_many(self, texts: list[str]) -> Steps[_Found]:
        session, found = self._session, _Found()
        if not session._usable():
            return found
        request, prefix = _api.LOOKUP_MANY.request(), os.urandom(16).hex()
        # We choose the leases' ids, so that we can release them even if the reply is lost.
        ids = [f"{prefix}{place}" for place in range(len(texts))]
        for text, id in zip(texts, ids, strict=True):
            question = request.lookups.add()
            self._fill(question, text, len(texts))
            question.lease_id, question.wait_ms = id, millis(FIRST_WAIT)
        timeout = FIRST_WAIT + batch_timeout(session._timeout, len(texts))
        reply = yield from self._send(Rpc(_api.LOOKUP_MANY, request, timeout), ids)
        for text, each in zip(texts, reply.results if reply else (), strict=False):
            if each.value:
                found.values[text] = each.value
            elif each.lease:
                found.leases[text] = each.lease
        return found

    def _store(self, leases: dict[str, str], values: dict[str, bytes]) -> Steps[None]:
        """Ends every lease: with its text's value, or else by releasing it."""
        session = self._session
        try:
            if len(leases) == 1:
                [(text, lease)] = leases.items()
                yield from session.store(lease, values[text]) if values else session.release(lease)
                return
            parts: list[list[dict[str, Any]]] = []
            room = 0
            for text, lease in leases.items():
                size = len(values.get(text, b"")) + 100
                if size > room:
                    parts.append([])
                    room = MAX_BYTES
                parts[-1].append({"lease": lease, "value": values.get(text)})
                room -= size
            for stores in parts:
                request = _api.STORE_MANY.request(stores=stores)
                rpc = Rpc(_api.STORE_MANY, request, batch_timeout(session._timeout, len(stores)))
                yield from self._send(rpc, [store["lease"] for store in stores])
        except CacheError as refusal:
            self._warn(refusal)
            self._release_later(leases.values())

    def _send(self, rpc: Rpc, leases: list[str]) -> Steps[Any]:
        """The reply. Without one, the leases are released in the background."""
        reply = None
        try:
            if self._session._usable():
                reply = yield from self._session._try(rpc, if_lost=leases[0])
        except CacheError:
            leases = []
            raise
        finally:
            if reply is None:
                self._release_later(leases)
        return reply

    def _fill(self, question: Any, text: str, batch_size: int) -> None:
        question.CopyFrom(self._blank)
        # The text is sent as a hash, so that it may have any length, and is never stored.
        question.params_json = b'{"text":"%b"}' % _hash(text).encode()
        question.lease_ms = millis(LEASE_TIME + LEASE_TIME_PER_TEXT * batch_size)

    def _release_later(self, leases: Iterable[str]) -> None:
        for lease in leases:
            self._session.release_later(lease)

    def _warn(self, problem: object) -> None:
        self._session.health.warn_once("embeddings are not cached", problem)


class InProcessCache(EmbeddingCache):
    """For vectors that no other process could use, which would only take up the sidecar's room.

    Threads use it without a lock, as a lost update costs no more than an embedding.
    """

    MAX_VECTORS = 1024
    #: Each vector with the time at which it expires. The oldest comes first.
    _kept: ClassVar[dict[object, tuple[float, bytes]]] = {}

    def _look_up(self, texts: list[str]) -> Steps[_Found]:
        yield from ()
        found = _Found()
        for text in texts:
            expiry, value = self._kept.get(self._key(text), (0.0, b""))
            if time.monotonic() < expiry:
                found.values[text] = value
            else:
                found.leases[text] = ""
        return found

    def _store(self, leases: dict[str, str], values: dict[str, bytes]) -> Steps[None]:
        yield from ()
        for text, value in values.items():
            self._kept[self._key(text)] = (time.monotonic() + self._blank.ttl_ms / 1e3, value)
        for key in list(self._kept)[: -self.MAX_VECTORS]:
            self._kept.pop(key, None)

    def _release_later(self, leases: Iterable[str]) -> None:
        """The sidecar has granted none."""

    def _key(self, text: str) -> object:
        return self._blank.namespace, *self._blank.versions, _hash(text)


@dataclass(frozen=True)
class ModelCaches:
    """Gives a model's cache for each kind of text. Frameworks can copy and pickle it."""

    session: Session
    model: tuple[str, ...]
    ttl: float

    def __call__(self, kind: Kind, *, is_async: bool) -> EmbeddingCache:
        return EmbeddingCache(Runner(self.session, is_async), self.model, kind, self.ttl)


def _is_batch_of(length: int, result: Any) -> bool:
    is_sequence = type(result) is list or _codec.is_array(result) and result.ndim == 2
    return is_sequence and len(result) == length


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()
