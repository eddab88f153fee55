"""`@client.cached`. Whatever goes wrong on the cache's side, the function just runs.

1. The arguments are bound and keyed, and the key is looked up. A hit is decoded and returned.
2. On a miss the function runs, under a lease if the sidecar gave one.
3. The result is stored, if it comes back from the codec unchanged. Otherwise, and if the function
   raises, the lease is released so that a waiting caller can take it.
"""

import functools
import inspect
import operator
import pickle
import time
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ParamSpec, Protocol, TypeVar

from . import _keys
from ._codecs import Codec, encode_checked
from ._identity import Identity
from ._portable import PortableFunction
from ._scheduling import wait_would_freeze
from ._session import Session, names
from ._transport import Steps
from ._types import CacheError, Embedding, Key, NotStored

P = ParamSpec("P")
T_co = TypeVar("T_co", covariant=True)

Arguments = dict[str, Any]
Names = Iterable[str] | Callable[[Arguments], Iterable[str]]

#: The calls with leases that this thread or task is inside, or was started from.
_ENCLOSING: ContextVar[tuple["Call", ...]] = ContextVar("cstp_cache_calls", default=())


class CachedFunction(Protocol[P, T_co]):
    """The type of a decorated function."""

    __name__: str
    __qualname__: str

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T_co: ...

    def __get__(self, instance: Any, owner: Any = None, /) -> "CachedFunction[..., T_co]": ...

    def invalidate(self, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Drops the entry of this call. Await it if the function is async.

        Returns how many entries were dropped, or None if that has to be delivered later.
        """


@dataclass(frozen=True)
class Options:
    """See `Client.cached`."""

    namespace: str
    text: str | None
    category: str | None
    ignore: list[str]
    tenant: str | Callable[[Arguments], str] | None
    tags: Names
    versions: Names
    embedding: Callable[[str], Embedding] | None
    ttl: float | None
    lease_time: float | None
    keep: Callable[[Any], bool] | None
    codec: Codec
    name: str | None
    idle: float | None
    low_priority: bool


@dataclass
class Call:
    """One call of the function: a hit, a lease or neither."""

    hit: bool = False
    value: Any = None
    lease: str | None = None
    #: The serialized lookup, by which a recursive call with the same key is recognised.
    question: bytes = b""
    #: Seconds that the function took. None until it has ended.
    cost: float | None = None
    #: Why the arguments do not fit the function's signature.
    mismatch: str | None = None


class LeaseScope:
    """Surrounds the function's run.

    `contextlib.contextmanager` would not do: it assigns to an exception's `__traceback__`, which
    fails for an exception that is a frozen dataclass.
    """

    def __init__(self, session: Session, call: Call) -> None:
        self._session = session
        self._call = call
        self._enclosing = _ENCLOSING.get()
        self._started = time.perf_counter()

    def __enter__(self) -> None:
        if self._call.lease is not None:
            _ENCLOSING.set((*_held(), self._call))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._call.cost = time.perf_counter() - self._started
        if self._call.lease is not None:
            _ENCLOSING.set(self._enclosing)
            if failure is not None:
                self._session.release_later(self._call.lease)


def decorate(session: Session, function: Any, options: Options) -> Any:
    if isinstance(function, staticmethod | classmethod):
        return type(function)(decorate(session, function.__func__, options))
    cached = Cached(session, function, options)
    # Under `@`, the function's name is not bound yet, and will lead to the wrapper.
    if inspect.isfunction(function) and not _keys.is_importable(function):
        return cached.wrapper()
    return PortableFunction(cached.wrapper(), cached.reduce)


class Cached:
    """A decorated function's state. joblib pickles it along with the function."""

    def __init__(self, session: Session, function: Callable[..., Any], options: Options) -> None:
        self._session = session
        self._function = function
        self._options = options
        self._label = getattr(function, "__qualname__", type(function).__qualname__)
        self._identity = Identity(function, options.name, is_local=session.transport.is_local)
        self._versions = [self._identity.version, _keys.name_of(type(options.codec))]
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"{self._label} is a generator, which has no one value to cache")
        named = [name for name in (options.text, options.category, *options.ignore) if name]
        self._signature = _signature(function, named)
        for name in named:
            if name not in self._signature.parameters:
                raise TypeError(f"{self._label} has no argument named {name!r}")

    def wrapper(self) -> Any:
        function, session = self._function, self._session

        def plain(*args: Any, **kwargs: Any) -> Any:
            call = session.transport.run(self._before(args, kwargs, is_async=False))
            if call.hit:
                return call.value
            with LeaseScope(session, call):
                value = function(*args, **kwargs)
            session.transport.run(self._after(call, value))
            return value

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            call = await session.transport.run_async(self._before(args, kwargs, is_async=True))
            if call.hit:
                return call.value
            with LeaseScope(session, call):
                value = await function(*args, **kwargs)
            await session.transport.run_async(self._after(call, value))
            return value

        is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        wrapper: Any = functools.wraps(function)(awaited if is_async else plain)
        wrapper.invalidate = self.invalidate_async if is_async else self.invalidate
        return wrapper

    def reduce(self) -> tuple[Any, ...]:
        """Tells pickle to send the plain function, and to decorate it again where it arrives."""
        try:
            pickle.dumps(self._options)
        except Exception as problem:  # noqa: BLE001 - pickle has no one type of error
            self._warn("a pickled copy", f"its options cannot be pickled ({problem})")
            return operator.getitem, ([self._function], 0)
        return decorate, (self._session, self._function, self._options)

    def invalidate(self, /, *args: Any, **kwargs: Any) -> int | None:
        return self._session.transport.run(self._invalidate(args, kwargs))

    async def invalidate_async(self, /, *args: Any, **kwargs: Any) -> int | None:
        return await self._session.transport.run_async(self._invalidate(args, kwargs))

    def _before(self, args: tuple[Any, ...], kwargs: Arguments, *, is_async: bool) -> Steps[Call]:
        if not self._session.enabled:
            return Call()
        try:
            arguments = self._bind(args, kwargs)
        except TypeError as mismatch:
            # Most likely the call is wrong, and the function reports that best itself.
            return Call(mismatch=str(mismatch))
        try:
            question = self._question(arguments)
            serialized, held = question.SerializeToString(), _held()
            if any(call.question == serialized for call in held):
                return Call()
            # A lease holder never waits long, or two of them could wait for each other.
            long_wait = not held and not wait_would_freeze(is_async=is_async)
            found = yield from self._session.lookup(question, long_wait=long_wait)
            if found.value is not None:
                return Call(hit=True, value=self._options.codec.decode(found.value))
            return Call(lease=found.lease, question=serialized)
        except Exception as problem:  # noqa: BLE001 - codecs and callbacks may raise anything
            self._warn("a call", problem)
            return Call()

    def _after(self, call: Call, value: Any) -> Steps[None]:
        if call.mismatch is not None:
            self._warn("a call", f"its arguments do not fit the signature ({call.mismatch})")
        if call.lease is None:
            return
        options = self._options
        try:
            if options.keep is None or options.keep(value):
                data = encode_checked(options.codec, value)
                stored = yield from self._session.store(call.lease, data, cost=call.cost)
                if stored.cause in (NotStored.NO_LEASE, NotStored.EXPIRED):
                    topic = f"{self._label} may need a longer lease_time or ttl"
                    self._session.health.warn_once(topic, stored.reason)
                return
        except Exception as problem:  # noqa: BLE001 - codecs and callbacks may raise anything
            self._warn("a result", problem)
        yield from self._session.release(call.lease)

    def _invalidate(self, args: tuple[Any, ...], kwargs: Arguments) -> Steps[int | None]:
        arguments = self._bind(args, kwargs)
        key, tenant = self._key(arguments), self._tenant(arguments)
        # A call that cannot be keyed, or that the sidecar refuses, was never cached.
        try:
            return (yield from self._session.invalidate({"key": key, "tenant": tenant}))
        except (TypeError, ValueError, RecursionError) as problem:
            self._warn("a call", problem)
        except CacheError as refusal:
            if refusal.code != "INVALID_ARGUMENT":
                raise
            self._warn("a call", refusal)
        return 0

    def _bind(self, args: tuple[Any, ...], kwargs: Arguments) -> Arguments:
        bound = self._signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return bound.arguments

    def _key(self, arguments: Arguments) -> Key:
        options = self._options
        text = _string(arguments, options.text)
        left_out = options.ignore if text is None else [*options.ignore, options.text]
        params = {name: value for name, value in arguments.items() if name not in left_out}
        return Key(options.namespace, params, text)

    def _tenant(self, arguments: Arguments) -> str | None:
        if not callable(self._options.tenant):
            return self._options.tenant
        tenant = self._options.tenant(arguments)
        if not isinstance(tenant, str):
            raise TypeError("the tenant must be a string")
        return tenant

    def _question(self, arguments: Arguments) -> Any:
        def given(option: Names) -> list[str]:
            return names(option(arguments) if callable(option) else option)

        options, key = self._options, self._key(arguments)
        params = _keys.KeyedParams(key.params)
        of_call = self._identity.versions_of_call(params)
        question = self._session.question(
            key.namespace,
            None,
            text=key.text,
            tenant=self._tenant(arguments),
            versions=[*self._versions, *given(options.versions), *of_call],
            tags=given(options.tags),
            embedding=options.embedding(key.text) if options.embedding and key.text else None,
            category=_string(arguments, options.category),
            ttl=options.ttl,
            lease_time=options.lease_time,
            idle=options.idle,
            low_priority=options.low_priority,
        )
        question.params_json = params.json
        return question

    def _warn(self, what: str, problem: object) -> None:
        self._session.health.warn_once(f"{what} of {self._label} is not cached", problem)


def _held() -> list[Call]:
    """The enclosing calls that still run. A task can outlive the call that started it."""
    return [call for call in _ENCLOSING.get() if call.cost is None]


def _string(arguments: Arguments, name: str | None) -> str | None:
    return arguments[name] if name and type(arguments[name]) is str else None


def _signature(function: Callable[..., Any], named: list[str]) -> inspect.Signature:
    """The signature that decides what a call means.

    A wrapper made by `functools.wraps` reports that of the function inside it. That is wrong if
    the wrapper spells out parameters of its own, as their defaults may differ.
    """
    try:
        reported = inspect.signature(function)
    except ValueError:  # Some built-in functions have none.
        return inspect.signature(lambda *args, **kwargs: None)
    if not inspect.isfunction(function):
        return reported
    own = inspect.signature(function, follow_wrapped=False)
    passes_on = function.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return reported if passes_on or not own.parameters.keys() >= set(named) else own
