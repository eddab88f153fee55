"""Every operation on the sidecar, written once for the plain and the async client."""

import json
import os
from collections.abc import Iterable
from typing import Any

from . import _api, _keys
from ._api import Rpc, millis
from ._health import Health
from ._transport import Steps, Transport, bearer
from ._types import CacheError, Embedding, Lookup, NotStored, Params, Reply, Stored

#: A lookup first waits this long for a lease holder. Only a sidecar that then answers "busy", and
#: so is not frozen, gets the long wait.
FIRST_WAIT = 0.1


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
            # A notice may have been lost during the wait.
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
        # The write has happened, so nothing here may raise. A notice that says less drops more.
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
        if self._usable():
            return (yield from self._try(rpc, if_lost=lease))
        self.release_later(lease)
        return None

    def _deliver(self, method: _api.Method, request: Any) -> Steps[Any]:
        rpc = Rpc(method, request, self._timeout)
        if self._usable():
            return (yield from self._try(rpc, if_lost=rpc))
        self.health.enqueue(rpc)
        return None

    def _try(self, rpc: Rpc, if_lost: Rpc | str) -> Steps[Any]:
        """The reply, or None if the sidecar is not usable. Raises if it refuses the request.

        With no answer, even by cancellation, `if_lost` is queued: a call, or a lease's release.
        """
        lost = True
        try:
            reply = yield rpc
            lost = False
        except CacheError as failure:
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


def names(given: Iterable[str]) -> list[str]:
    """A lone string is one name, not one for each letter."""
    return [given] if isinstance(given, str) else list(given)


def _summary(params: Params | None) -> bytes:
    """A write's parameters without long texts and objects, which no rule reads."""

    def shorten(value: Any, depth: int) -> Any:
        if isinstance(value, dict) and depth:
            return {k: shorten(v, depth - 1) for k, v in value.items() if type(k) is str}
        if value is None or type(value) in (bool, int) or type(value) is str and len(value) <= 512:
            return value
        # Neither absent nor a name, so the sidecar assumes the worst of it.
        return True

    return _keys.to_json(shorten(dict(params or {}), 2))
