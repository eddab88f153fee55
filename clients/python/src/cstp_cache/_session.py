"""Every operation on the sidecar, written once for the plain and the async client.

A look-aside call goes in three steps:

1. The client makes up a lease id and sends it with the lookup. It can therefore release a lease
   whose reply never reached it, which would otherwise hold up other callers until it timed out.
2. The sidecar answers with a value, with the lease, or with "busy" if another caller has it.
3. The holder does the work, and ends the lease with a store or a release.

A release or an invalidation that gets no answer is handed to `Health`, which delivers it later.
"""

import contextlib
import dataclasses
import json
import os
import time
import weakref
from collections import deque
from collections.abc import Iterable
from typing import Any

from . import _api, _keys
from ._api import FIRST_WAIT, Rpc, millis
from ._health import Health
from ._transport import Steps, Transport, bearer
from ._types import CacheError, Embedding, Lookup, NotStored, Params, Reply, Stored

__all__ = ["FIRST_WAIT", "Session", "names"]

#: This process's sessions by their ids, so that unpickling one many times makes it only once.
_SESSIONS: "weakref.WeakValueDictionary[str, Session]" = weakref.WeakValueDictionary()
#: Keeps the latest unpickled sessions, and so their connections, from one task to the next.
_UNPICKLED: "deque[Session]" = deque(maxlen=16)


class Session:
    def __init__(
        self, transport: Transport, *, enabled: bool, tenant: str, timeout: float, max_wait: float
    ) -> None:
        self.transport = transport
        self.health = Health(transport, timeout)
        self.enabled = enabled
        self._tenant = tenant
        self._timeout = timeout
        self._max_wait = max_wait
        self._id = os.urandom(16).hex()

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a decorated function be sent to another process, as joblib does."""
        _SESSIONS[self._id] = self
        options = {
            "enabled": self.enabled,
            "tenant": self._tenant,
            "timeout": self._timeout,
            "max_wait": self._max_wait,
        }
        return _unpickle, (self._id, self.transport, options)

    def question(
        self,
        namespace: str,
        params: Params | None,
        *,
        text: str | None = None,
        tenant: str | None = None,
        versions: Iterable[str] = (),
        tags: Iterable[str] = (),
        embedding: Embedding | None = None,
        category: str | None = None,
        ttl: float | None = None,
        lease_time: float | None = None,
        idle: float | None = None,
        low_priority: bool = False,
    ) -> Any:
        """A `LookupRequest`. Raises TypeError or ValueError if the parameters cannot be keyed."""
        return _api.LOOKUP.request(
            namespace=namespace,
            tenant=self._tenant_or_own(tenant),
            params_json=_keys.params_json(params),
            text=text,
            versions=names(versions),
            tags=names(tags),
            embedding=embedding and vars(embedding),
            category=category,
            ttl_ms=millis(ttl),
            lease_ms=millis(lease_time),
            idle_ms=millis(idle),
            low_priority=low_priority,
        )

    def lookup(self, question: Any, *, long_wait: bool = True) -> Steps[Lookup]:
        for wait in (FIRST_WAIT, self._max_wait) if long_wait else (FIRST_WAIT,):
            if not self._usable():
                break
            lease = os.urandom(16).hex()
            question.lease_id, question.wait_ms = lease, millis(wait)
            rpc = Rpc(_api.LOOKUP, question, wait + self._timeout)
            reply = yield from self._try(rpc, if_lost=lease)
            if reply is None:
                break
            result = reply.WhichOneof("result")
            # Another thread may have failed to report a write during the wait, so a hit is
            # trusted only if the sidecar is still usable.
            if result != "busy" and (result == "lease" or self._usable()):
                found = {result: getattr(reply, result)} if result else {}
                return Lookup(**found, cache=_api.info(reply.cache))
        return Lookup()

    def store(
        self,
        lease: str,
        value: bytes | None,
        negative: str | None = None,
        ttl: float | None = None,
        cost: float | None = None,
    ) -> Steps[Stored]:
        if (value is None) == (negative is None):
            raise ValueError("give either a value or a negative result's reason")
        request = _api.STORE.request(
            lease=lease, value=value, negative=negative, ttl_ms=millis(ttl), cost_ms=millis(cost)
        )
        try:
            reply = yield from self._end(lease, Rpc(_api.STORE, request, self._timeout))
        except CacheError as refusal:
            if refusal.code != "FAILED_PRECONDITION":
                raise
            return Stored(False, refusal.message, refusal._not_stored or NotStored.UNKNOWN)
        if reply is None:
            return Stored(False, "the sidecar is not usable", NotStored.UNAVAILABLE)
        return Stored(reply.stored, reply.reason, None if reply.stored else NotStored.NOT_CACHEABLE)

    def release(self, lease: str) -> Steps[bool]:
        try:
            return (yield from self._end(lease, self._release(lease))) is not None
        except CacheError:
            return False

    def release_later(self, lease: str) -> None:
        """Releases a lease in the background."""
        if self.enabled:
            self.health.enqueue(self._release(lease))

    def notify_write(self, method: str, params: Params | None, tenant: str | None) -> Steps[bool]:
        if not self.enabled:
            return False
        # The write has happened, so nothing here may raise. If its notice cannot be sent as it is,
        # a reindex is reported in its place, which drops every CSTP entry.
        try:
            fields = {"method": method, "tenant": self._tenant_or_own(tenant)}
            request = _api.NOTIFY_WRITE.request(**fields, params_json=_summary(params))
            return (yield from self._deliver(_api.NOTIFY_WRITE, request)) is not None
        except (CacheError, TypeError, ValueError) as refusal:
            self.health.warn_once("a write notice was refused, so all CSTP entries go", refusal)
        reindex = _api.NOTIFY_WRITE.request(method="reindex")
        return (yield from self._deliver(_api.NOTIFY_WRITE, reindex)) is not None

    def invalidate(self, target: dict[str, Any]) -> Steps[int | None]:
        tenant = target.pop("tenant", None)
        if key := target.get("key"):
            params = _keys.params_json(key.params)
            target["key"] = {"namespace": key.namespace, "params_json": params, "text": key.text}
        if len(target) > 1 or not (target or tenant):
            raise ValueError("name one thing to invalidate, a tenant, or both")
        if not self.enabled:
            return None
        if not target.keys() & {"all", "tool"}:
            tenant = self._tenant_or_own(tenant)
        request = _api.INVALIDATE.request(**target, tenant=tenant)
        reply = yield from self._deliver(_api.INVALIDATE, request)
        return None if reply is None else int(reply.dropped)

    def call(
        self, method: str, params: Params | None, token: str | None, timeout: float
    ) -> Steps[Reply]:
        metadata = bearer(token)
        if not (self.enabled and self.health.is_flushed()):
            metadata += (("cache-control", "no-store"),)
        name = method if "." in method else f"cstp.{method}"
        request = _api.CALL.request(method=name, params_json=_keys.to_json(dict(params or {})))
        reply = yield Rpc(_api.CALL, request, timeout, metadata)
        return Reply(json.loads(reply.result_json), _api.info(reply.cache))

    def metrics(self) -> Steps[dict[str, Any]]:
        reply = yield from self.call("getMetrics", None, None, self._max_wait)
        return dict(reply.result["cache"])

    def close(self) -> None:
        self.health.close()
        self.transport.close()

    def _usable(self) -> bool:
        return self.enabled and self.health.usable()

    def _tenant_or_own(self, tenant: str | None) -> str:
        return self._tenant if tenant is None else tenant

    def _release(self, lease: str) -> Rpc:
        return Rpc(_api.RELEASE, _api.RELEASE.request(lease=lease), self._timeout)

    def _end(self, lease: str, rpc: Rpc) -> Steps[Any]:
        """Sends a call that ends a lease. If that fails, the lease is released later."""
        if self._usable():
            return (yield from self._try(rpc, if_lost=lease))
        self.release_later(lease)
        return None

    def _deliver(self, method: _api.Method, request: Any) -> Steps[Any]:
        """Sends a write notice or an invalidation now, or else queues it and returns None."""
        rpc = Rpc(method, request, self._timeout)
        if not self._usable():
            self.health.enqueue(rpc)
        elif (reply := (yield from self._try(rpc, if_lost=rpc))) is not None:
            return reply
        if self.transport.tries_notices_twice:
            with contextlib.suppress(CacheError):
                return (yield Rpc(method, request, self._timeout / 10, reconnect=True))
        return None

    def _try(self, rpc: Rpc, if_lost: Rpc | str) -> Steps[Any]:
        """The reply, or None if the sidecar is not usable. Raises if it refuses the request.

        If no answer comes, or the caller is cancelled, `if_lost` is queued for the background
        thread. It is either a call to make, or the id of a lease to release.
        """
        lost = True
        try:
            reply = yield from self._send_until_taken(rpc, has_lease=isinstance(if_lost, str))
            lost = reply is None
        except CacheError as failure:
            if _api.is_too_new(rpc.method, failure):
                lost = False
                problem = f"the sidecar is of an older release, which lacks {rpc.method.path}"
                raise CacheError(failure.code, problem) from None
            if _api.is_refusal(failure):
                lost = False
                raise
            self.health.failed(failure)
            return None
        finally:
            if lost:
                self.health.enqueue(self._release(if_lost) if isinstance(if_lost, str) else if_lost)
        self.health.succeeded()
        return reply

    def _send_until_taken(self, rpc: Rpc, *, has_lease: bool) -> Steps[Any]:
        """Repeats a call that a connection's end cut off. All calls but `Call` bear repeating.

        A proxy such as nginx retires each connection after a number of requests. gRPC then sends
        the calls that were turned away again, but only once, and a burst can use up the next
        connection too. A sidecar that is down refuses all of the tries within milliseconds.
        """
        deadline, tries = time.monotonic() + rpc.timeout, 1
        while True:
            try:
                return (yield rpc)
            except CacheError as failure:
                if tries > 1 and has_lease and _api.is_refusal(failure):
                    return (
                        None  # An earlier try may have got through, and taken or ended the lease.
                    )
                left = deadline - time.monotonic()
                is_last = tries == self.transport.max_tries or left <= 0
                if failure.code != "UNAVAILABLE" or is_last:
                    raise
            rpc, tries = dataclasses.replace(rpc, timeout=left), tries + 1


def _unpickle(id: str, transport: Transport, options: dict[str, Any]) -> Session:
    if (session := _SESSIONS.get(id)) is None:
        session = _SESSIONS[id] = Session(transport, **options)
        session._id = id
        _UNPICKLED.append(session)
    return session


def names(given: Iterable[str]) -> list[str]:
    """A lone string is one name, not one for each letter."""
    return [given] if isinstance(given, str) else list(given)


def _summary(params: Params | None) -> bytes:
    """A write's parameters without long texts and objects. The sidecar needs only ids and names."""

    def shorten(value: Any, depth: int) -> Any:
        if isinstance(value, dict) and depth:
            return {k: shorten(v, depth - 1) for k, v in value.items() if type(k) is str}
        if value is None or type(value) in (bool, int) or type(value) is str and len(value) <= 512:
            return value
        # `True` tells the sidecar that the member was there but is no name that it can use, so
        # it drops every entry that any value of the member could have changed.
        return True

    return _keys.to_json(shorten(dict(params or {}), 2))
