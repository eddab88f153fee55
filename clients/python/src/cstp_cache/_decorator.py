"""`@client.cached`. Whatever goes wrong on the cache's side, the function just runs."""

import contextlib
import functools
import inspect
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from . import _keys
from ._codecs import Codec, encode_checked
from ._session import Session, names
from ._transport import Steps
from ._types import Embedding, NotStored

#: The questions whose leases this thread or task holds.
_HELD: ContextVar[tuple[bytes, ...]] = ContextVar("cstp_cache_held", default=())

Arguments = dict[str, Any]
Names = Iterable[str] | Callable[[Arguments], Iterable[str]]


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
    question: bytes = b""
    cost: float = 0.0


class LeaseScope:
    """Surrounds the function's run. Not a generator, which would write to its exceptions."""

    def __init__(self, session: Session, call: Call) -> None:
        self._session = session
        self._call = call
        self._held = _HELD.get()
        self._started = time.perf_counter()

    def __enter__(self) -> None:
        if self._call.lease is not None:
            _HELD.set((*self._held, self._call.question))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._call.cost = time.perf_counter() - self._started
        if self._call.lease is not None:
            _HELD.set(self._held)
            if failure is not None:
                self._session.release_later(self._call.lease)


class Cached:
    def __init__(self, session: Session, function: Callable[..., Any], options: Options) -> None:
        self._session = session
        self._function = function
        self._options = options
        self._label = getattr(function, "__qualname__", type(function).__qualname__)
        self._signature = inspect.signature(function)
        identity = f"name:{options.name}" if options.name else _keys.identity(function)
        self._versions = [identity, _keys.name_of(type(options.codec))]
        if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise TypeError(f"{self._label} is a generator, which has no one value to cache")
        for name in (options.text, options.category, *options.ignore):
            if name is not None and name not in self._signature.parameters:
                raise TypeError(f"{self._label} has no argument named {name!r}")

    def wrapper(self) -> Callable[..., Any]:
        function, session, transport = self._function, self._session, self._session.transport

        def plain(*args: Any, **kwargs: Any) -> Any:
            call = transport.run(self._before(args, kwargs))
            if call.hit:
                return call.value
            with LeaseScope(session, call):
                value = function(*args, **kwargs)
            transport.run(self._after(call, value))
            return value

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            call = await transport.run_async(self._before(args, kwargs))
            if call.hit:
                return call.value
            with LeaseScope(session, call):
                value = await function(*args, **kwargs)
            await transport.run_async(self._after(call, value))
            return value

        is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        return functools.wraps(function)(awaited if is_async else plain)

    def _before(self, args: tuple[Any, ...], kwargs: Arguments) -> Steps[Call]:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError:
            return Call()  # The function reports this best itself.
        bound.apply_defaults()
        with self._fail_open("a call"):
            question = self._question(bound.arguments)
            asked, held = question.SerializeToString(), _HELD.get()
            if asked in held:
                return Call()
            # A lease holder never waits long, or two of them could wait for each other.
            found = yield from self._session.lookup(question, long_wait=not held)
            if found.value is not None:
                return Call(hit=True, value=self._options.codec.decode(found.value))
            return Call(lease=found.lease, question=asked)
        return Call()

    def _after(self, call: Call, value: Any) -> Steps[None]:
        if call.lease is None:
            return
        options = self._options
        with self._fail_open("a result"):
            if options.keep is None or options.keep(value):
                data = encode_checked(options.codec, value)
                stored = yield from self._session.store(call.lease, data, cost=call.cost)
                if stored.cause in (NotStored.NO_LEASE, NotStored.EXPIRED):
                    topic = f"{self._label} may need a longer lease_time or ttl"
                    self._session.health.warn_once(topic, stored.reason)
                return
        yield from self._session.release(call.lease)

    def _question(self, arguments: Arguments) -> Any:
        options = self._options

        def given(option: Any) -> Any:
            return option(arguments) if callable(option) else option

        def string(name: str | None) -> str | None:
            return arguments[name] if name and type(arguments[name]) is str else None

        text = string(options.text)
        apart = options.ignore if text is None else [*options.ignore, options.text]
        tenant = given(options.tenant)
        if callable(options.tenant) and not isinstance(tenant, str):
            raise TypeError("the tenant must be a string")
        return self._session.question(
            options.namespace,
            {name: value for name, value in arguments.items() if name not in apart},
            text=text,
            tenant=tenant,
            versions=[*self._versions, *names(given(options.versions))],
            tags=given(options.tags),
            embedding=options.embedding(text) if options.embedding and text else None,
            category=string(options.category),
            ttl=options.ttl,
            lease_time=options.lease_time,
            idle=options.idle,
            low_priority=options.low_priority,
        )

    @contextlib.contextmanager
    def _fail_open(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as problem:  # noqa: BLE001 - codecs and callbacks may raise anything
            self._session.health.warn_once(f"{what} of {self._label} is not cached", problem)
