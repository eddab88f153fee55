"""Wraps the objects that a user holds: Chroma's clients and collections."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

from chromadb.api import AsyncClientAPI
from chromadb.api.models.AsyncCollection import AsyncCollection
from chromadb.api.models.Collection import Collection
from chromadb.errors import NotFoundError
from typing_extensions import Self

from .._adapting import Runner
from .._vectors import metric_of
from . import _texts
from ._backend import NAMESPACE, CachingBackend, Options, is_supported


def wrap_collection(collection: Any, options: Options) -> Any:
    """A copy of the collection that goes through the cache. The given one is left as it is.

    With a version of Chroma that we do not know, the given one is returned, uncached.
    """
    plain = collection._client
    plain = plain.plain if isinstance(plain, CachingBackend) else plain
    metric = metric_of(collection.configuration_json, collection.metadata)
    if metric is None or not is_supported(plain):
        topic = f"the collection {collection.name!r} is not cached"
        options.session.health.warn_once(topic, "cstp-cache does not know this version of Chroma")
        return collection

    runner = Runner(options.session, isinstance(collection, AsyncCollection))
    wrapped = copy.copy(collection)
    wrapped._client = CachingBackend(plain, collection.id, metric, options, runner)
    _texts.install(wrapped, options)
    if hasattr(type(wrapped), "fork"):
        wrapped.fork = functools.partial(_fork, wrapped, options)
    return wrapped


def _fork(collection: Any, options: Options, /, *args: Any, **kwargs: Any) -> Any:
    is_async = isinstance(collection, AsyncCollection)
    fork = _wrapping_results(type(collection).fork, options, is_async)
    return fork(collection, *args, **kwargs)


def options_of(handle: Any) -> Options | None:
    """The options of a client or collection that is cached already."""
    if type(handle) is CachedClient:
        return handle._cache_options
    backend = getattr(handle, "_client", None)
    return backend.options if isinstance(backend, CachingBackend) else None


class CachedClient:
    """Passes for a Chroma client, and wraps every collection that the client returns.

    It forwards to the client rather than copy it, because two copies that are both closed would
    close a database that a third client still uses.
    """

    _plain_client: Any
    _cache_options: Options
    _runner: Runner

    def __init__(self, client: Any, options: Options) -> None:
        plain = client._plain_client if type(client) is CachedClient else client
        runner = Runner(options.session, isinstance(plain, AsyncClientAPI))
        vars(self).update(_plain_client=plain, _cache_options=options, _runner=runner)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Frameworks check the class of the client that they are handed."""
        return type(self._plain_client)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._plain_client, name)
        if name.startswith("_") or not inspect.ismethod(value):
            return value
        method = {"delete_collection": self._delete_collection, "reset": self._reset}.get(name)
        is_async = inspect.iscoroutinefunction(value)
        return _wrapping_results(method or value, self._cache_options, is_async)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._plain_client, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._plain_client, name)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _memo: object) -> Self:
        """Frameworks copy the settings that hold a client. The copy must not lose the cache."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return CachedClient, (self._plain_client, self._cache_options)

    def __enter__(self) -> Self:
        self._plain_client.__enter__()
        return self

    def __exit__(self, *failure: object) -> Any:
        return self._plain_client.__exit__(*failure)

    def __repr__(self) -> str:
        return f"cached({self._plain_client!r})"

    def _delete_collection(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Drops the collection's searches too, so that its handles get Chroma's "not found"."""
        delete = functools.partial(self._plain_client.delete_collection, name, *args, **kwargs)
        return self._runner.finish(self._dropping_searches_of(name, delete))

    def _reset(self, *args: Any, **kwargs: Any) -> Any:
        reset = functools.partial(self._plain_client.reset, *args, **kwargs)
        return self._runner.finish(self._dropping_all_searches(reset))

    async def _dropping_searches_of(self, name: str, delete: Callable[[], Any]) -> Any:
        plain, runner, id, exists = self._plain_client, self._runner, None, True
        try:
            place = {"name": name, "tenant": plain.tenant, "database": plain.database}
            id = (await runner.call(plain._server.get_collection, **place)).id
        except Exception as failure:  # noqa: BLE001 - the deletion itself will say what is wrong
            exists = not isinstance(failure, NotFoundError)
        if id is None:
            return await (self._dropping_all_searches(delete) if exists else runner.call(delete))
        # A write drops a collection's searches under every metric, so any will do here.
        backend = CachingBackend(plain._server, id, "l2", self._cache_options, runner)
        return await backend.write_of_unknown_rows(delete)

    async def _dropping_all_searches(self, change: Callable[[], Any]) -> Any:
        runner = self._runner
        try:
            return await runner.call(change)
        finally:
            await runner.sidecar(runner.session.invalidate({"namespace": NAMESPACE}))


def _wrapping_results(method: Callable[..., Any], options: Options, is_async: bool) -> Any:
    """Goes by what a method returns, so that a new way to get a collection is covered too."""

    def wrap(result: Any) -> Any:
        if isinstance(result, Collection | AsyncCollection):
            return wrap_collection(result, options)
        return [wrap(item) for item in result] if type(result) is list else result

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        return wrap(method(*args, **kwargs))

    @functools.wraps(method)
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return wrap(await method(*args, **kwargs))

    return call_async if is_async else call
