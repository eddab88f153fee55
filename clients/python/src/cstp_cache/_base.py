"""What the plain and the async client have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, ParamSpec, TypeVar

import grpc
from typing_extensions import Self

from ._codecs import Codec, JsonCodec
from ._decorator import Arguments, CachedFunction, Names, Options, decorate
from ._environment import switch, variable
from ._local import LocalTransport
from ._local_sidecar import path_variable
from ._session import Session, names
from ._transport import Transport, bearer
from ._types import Embedding, Params

P = ParamSpec("P")
T = TypeVar("T")
#: A `Reply`, or a coroutine that gives one.
R = TypeVar("R")


class Base(ABC, Generic[R]):
    def __init__(
        self,
        address: str | None = None,
        *,
        admin_token: str | None = None,
        token: str | None = None,
        tenant: str = "",
        tls: bool | grpc.ChannelCredentials = False,
        timeout: float = 0.5,
        max_wait: float = 30.0,
        enabled: bool | None = None,
    ) -> None:
        """Connects on first use.

        Args:
            address: `HOST:PORT` or `unix:PATH`. Default: CSTP_QUERY_CACHE_ADDRESS, or else
                127.0.0.1:8101.
            admin_token: The sidecar's. Default: CSTP_QUERY_CACHE_ADMIN_TOKEN.
            token: The backend's, for read-through calls.
            tenant: For calls that name none.
            tls: True trusts the usual roots; or give `grpc.ssl_channel_credentials(...)`.
            timeout: Seconds after which a silent sidecar counts as down.
            max_wait: The most seconds to wait for another caller's work on the same key.
            enabled: Default: CSTP_QUERY_CACHE, or else true.
        """
        address = address or variable("_ADDRESS") or "127.0.0.1:8101"
        if address.startswith(("http://", "https://")):
            raise ValueError("the address must be HOST:PORT or unix:PATH, not a URL")
        transport = Transport(address, admin_token or variable("_ADMIN_TOKEN"), tls)
        self._open(transport, token, tenant, timeout, max_wait, enabled)

    @classmethod
    def local(
        cls,
        *,
        token: str | None = None,
        tenant: str = "",
        timeout: float = 0.5,
        max_wait: float = 30.0,
        enabled: bool | None = None,
    ) -> Self:
        """A client of the sidecar that this user's processes share. It is started if need be.

        There is one for each CSTP_QUERY_CACHE_RUNTIME_DIR. It takes its settings from the
        CSTP_QUERY_CACHE variables of the process that starts it, is started again if it dies, and
        ends a minute after its last client has gone. If there can be none, calls run uncached and
        one warning says why.

        This waits for the start, except inside an event loop, where the first call does. The
        arguments are those of the constructor.
        """
        client, transport = cls.__new__(cls), LocalTransport(path_variable("_RUNTIME_DIR"), timeout)
        client._open(transport, token, tenant, timeout, max_wait, enabled)
        if client._session.enabled:
            transport.attach()
        return client

    def _open(
        self,
        transport: Transport,
        token: str | None,
        tenant: str,
        timeout: float,
        max_wait: float,
        enabled: bool | None,
    ) -> None:
        if not (0 < timeout <= 3600 and 0 <= max_wait <= 3600):
            raise ValueError("timeout must be over 0, and both it and max_wait at most 3600")
        bearer(token)  # A malformed token is refused here, and not at the first call.
        self._token = token
        self._session = Session(
            transport,
            enabled=switch() if enabled is None else enabled,
            tenant=tenant,
            timeout=timeout,
            max_wait=max_wait,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle may be stored or sent anywhere, so it holds no token."""
        return {**vars(self), "_token": None}

    def __copy__(self) -> Self:
        # Without this, `copy` would go through `__getstate__` and lose the token.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, _: object) -> Self:
        return self

    def cached(
        self,
        namespace: str,
        *,
        text: str | None = None,
        category: str | None = None,
        ignore: Iterable[str] = (),
        tenant: str | Callable[[Arguments], str] | None = None,
        tags: Names = (),
        versions: Names = (),
        embedding: Callable[[str], Embedding] | None = None,
        ttl: float | None = None,
        lease_time: float | None = None,
        keep: Callable[[Any], bool] | None = None,
        codec: Codec | None = None,
        name: str | None = None,
        idle: float | None = None,
        low_priority: bool = False,
    ) -> Callable[[Callable[P, T]], CachedFunction[P, T]]:
        """Caches a plain or async function, keyed on its bound arguments with defaults applied.

        Arguments may be JSON's types, tuples, sets, bytes, enums, dataclasses, pydantic models,
        NumPy arrays, classes, dates and times, UUIDs, decimals, fractions, paths and IP addresses.
        Types stay apart: `1`, `1.0`, `True` and `"1"` are four keys. The order of a dict counts.
        Any other object, such as a method's `self`, needs a `__cache_key__()` that returns one of
        these; or else the function just runs, and one warning says why.

        A function is known by its module, name and code, so an edit starts afresh. A closure, a
        bound method or a partial needs a `name` to share entries with other processes.

        The decorated function has an `invalidate` method, which takes the arguments of a call and
        drops its entry. Await it if the function is async.

        `tenant`, `tags` and `versions` may be functions of the arguments, given as a dict.

        Args:
            namespace: One of the six CSTP read names, which CSTP writes drop, or any other.
            text: The argument that is free text, for which case, spacing and wording may vary.
            category: The argument that limits a CSTP read to one category of decisions.
            ignore: Arguments that have no bearing on the value, such as a connection.
            tenant: A path such as "acme/eu".
            tags: What the value depends on, for `invalidate`.
            versions: Of whatever else decides the value, such as globals and functions called.
            embedding: Embeds the text, in place of the sidecar's model. It runs on every call.
            ttl: Seconds.
            lease_time: Seconds that the function may take, if over the sidecar's lease time-out.
            keep: Says whether a result may be stored.
            codec: Default: JSON, with NumPy arrays. A value that it would change is not stored.
            name: Functions of one name share entries. Unset, no two functions do.
            idle: Seconds for which an unused entry stays, in place of the sidecar's setting.
            low_priority: The entries take free room only, and are evicted before all others.
        """
        if not isinstance(namespace, str):
            raise TypeError('cached needs a namespace, as in @client.cached("tools")')
        options = Options(
            namespace=namespace,
            text=text,
            category=category,
            ignore=names(ignore),
            tenant=tenant,
            tags=tags if callable(tags) else names(tags),
            versions=versions if callable(versions) else names(versions),
            embedding=embedding,
            ttl=ttl,
            lease_time=lease_time,
            keep=keep,
            codec=codec or JsonCodec(),
            name=name,
            idle=idle,
            low_priority=low_priority,
        )
        return lambda function: decorate(self._session, function, options)

    @abstractmethod
    def call(
        self,
        method: str,
        params: Params | None = None,
        *,
        token: str | None = None,
        timeout: float = 60.0,
    ) -> R:
        """Calls the backend through the cache. Raises `CacheError` if that fails."""

    def query_decisions(self, query: str, **params: Any) -> R:
        return self.call("queryDecisions", {"query": query, **params})

    def get_calibration(self, **params: Any) -> R:
        return self.call("getCalibration", params)

    def get_session_context(self, **params: Any) -> R:
        return self.call("getSessionContext", params)

    def pre_action(self, action: Params, **params: Any) -> R:
        return self.call("preAction", {"action": dict(action), **params})

    def get_decision(self, id: str) -> R:
        return self.call("getDecision", {"id": id})

    def list_decisions(self, **params: Any) -> R:
        return self.call("listDecisions", params)

    def record_decision(self, decision: str, **params: Any) -> R:
        return self.call("recordDecision", {"decision": decision, **params})

    def update_decision(self, id: str, updates: Params) -> R:
        return self.call("updateDecision", {"id": id, "updates": dict(updates)})

    def review_decision(self, id: str, outcome: str, **params: Any) -> R:
        return self.call("reviewDecision", {"id": id, "outcome": outcome, **params})
