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
from ._codecs import Codec, encode_faithfully
from ._session import Session, names
from ._types import Embedding
from ._wire import Steps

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


@dataclass
class Attempt:
    """One call of the function: a hit, a lease or neither."""

    hit: bool = False
    value: Any = None
    lease: str | None = None
    question: bytes = b""
    cost: float = 0.0


class Work:
    """Surrounds the function's run. Not a generator, which would write to its exceptions."""

    def __init__(self, session: Session, attempt: Attempt) -> None:
        self._session = session
        self._attempt = attempt
        self._held = _HELD.get()
        self._started = time.perf_counter()

    def __enter__(self) -> None:
        if self._attempt.lease is not None:
            _HELD.set((*self._held, self._attempt.question))

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._attempt.cost = time.perf_counter() - self._started
        if self._attempt.lease is not None:
            _HELD.set(self._held)
            if failure is not None:
                self._session.abandon(self._attempt.lease)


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
        function, session, wire = self._function, self._session, self._session.wire

        def plain(*args: Any, **kwargs: Any) -> Any:
            attempt = wire.run(self._before(args, kwargs))
            if attempt.hit:
                return attempt.value
            with Work(session, attempt):
                value = function(*args, **kwargs)
            wire.run(self._after(attempt, value))
            return value

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            attempt = await wire.run_async(self._before(args, kwargs))
            if attempt.hit:
                return attempt.value
            with Work(session, attempt):
                value = await function(*args, **kwargs)
            await wire.run_async(self._after(attempt, value))
            return value

        is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        return functools.wraps(function)(awaited if is_async else plain)

    def _before(self, args: tuple[Any, ...], kwargs: Arguments) -> Steps[Attempt]:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError:
            return Attempt()  # The function reports this best itself.
        bound.apply_defaults()
        with self._failing_open("a call"):
            question = self._question(bound.arguments)
            asked, held = question.SerializeToString(), _HELD.get()
            if asked in held:
                return Attempt()
            # A lease holder never waits long, or two of them could wait for each other.
            found = yield from self._session.lookup(question, patient=not held)
            if found.value is not None:
                return Attempt(hit=True, value=self._options.codec.decode(found.value))
            return Attempt(lease=found.lease, question=asked)
        return Attempt()

    def _after(self, attempt: Attempt, value: Any) -> Steps[None]:
        if attempt.lease is None:
            return
        options = self._options
        with self._failing_open("a result"):
            if options.keep is None or options.keep(value):
                data = encode_faithfully(options.codec, value)
                stored = yield from self._session.store(attempt.lease, data, cost=attempt.cost)
                if "timed out" in stored.reason or "has passed" in stored.reason:
                    topic = f"{self._label} may need a longer lease_time or ttl"
                    self._session.health.warn_once(topic, stored.reason)
                return
        yield from self._session.release(attempt.lease)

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
        )

    @contextlib.contextmanager
    def _failing_open(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as problem:  # noqa: BLE001 - codecs and callbacks may raise anything
            self._session.health.warn_once(f"{what} of {self._label} is not cached", problem)
