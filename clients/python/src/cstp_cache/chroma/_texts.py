"""Embeds each of a collection's `query_texts` once, by the exact text and the model.

A vector from the wrong model would give wrong rows without any error. So embeddings are cached
only where the embedding function says which model it is, or the user does.
"""

import copy
import functools
import hashlib
import json
import os
import weakref
from typing import Any

import chromadb

from .._adapting import Runner
from .._keys import name_of
from ..embeddings._cache import EmbeddingCache, InProcessCache
from ._backend import Options

_PREPARE = "_validate_and_prepare_query_request"
#: The names of Chroma's own functions that have one fixed model.
_FIXED_MODELS = ("default", "onnx_mini_lm_l6_v2")
#: A random name for each function object that shares its embeddings with no other, by its id.
_OBJECT_NAMES: dict[int, str] = {}


class UnknownModel(Exception):
    """An embedding function does not say which model it is."""


def install(collection: Any, options: Options) -> None:
    """Makes this collection object embed its queries through the cache, and its rows as before."""
    kind = type(collection)
    if not hasattr(kind, _PREPARE) or not hasattr(kind, "_embed"):
        return
    # Unlike a closure, a partial can be pickled, and is bound to the new object in a deep copy.
    setattr(collection, _PREPARE, functools.partial(_prepare, collection, options))


def _prepare(collection: Any, options: Options, /, *args: Any, **request: Any) -> Any:
    view = collection
    if request.get("query_texts") is not None:
        # Older releases do not tell `_embed` whether it has queries or rows before it. So only
        # this copy, which sees nothing but queries, gets ours.
        view = copy.copy(collection)
        view._embed = functools.partial(_embed, collection, options)
    return getattr(type(collection), _PREPARE)(view, *args, **request)


def _embed(collection: Any, options: Options, /, input: Any, **how: Any) -> Any:
    def compute(texts: Any) -> Any:
        return type(collection)._embed(collection, input=texts, **how)

    try:
        model, is_shared = _model_of(collection, options.model)
    except UnknownModel as problem:
        topic = f"the query texts of {collection.name!r} are embedded on every call"
        advice = f"{problem}; name it with cached(collection, model=...)"
        options.session.health.warn_once(topic, advice)
        return compute(input)
    # Chroma embeds without awaiting, even for an async collection.
    runner = Runner(options.session, is_async=False)
    cache = (EmbeddingCache if is_shared else InProcessCache)(runner, [model, repr(how)], "query")
    return runner.finish(cache.embed(input, compute))


def _model_of(collection: Any, given_name: str | None) -> tuple[str, bool]:
    """A hash of all that decides a query's vector, and whether another object can have that hash.

    Raises `UnknownModel` if the model is not known.
    """
    function = collection._embedding_function
    own = _described(function)
    # Without a function of the user's, Chroma builds the one that is stored with the collection.
    is_default = function is None or _is_chromas(function) and own.get("name") == "default"
    stored = _stored_functions(collection) if is_default else []
    parts = [chromadb.__version__, name_of(type(function)), own, stored, given_name]
    is_shared = True
    if given_name is None:
        if not all(map(_names_its_model, stored)):
            raise UnknownModel("the collection's stored embedding function names no model")
        # A subclass that inherits `get_config` may have settings of its own that it leaves out.
        is_complete = "get_config" in vars(type(function)) or _is_chromas(function)
        if not is_default and not (_names_its_model(own) and is_complete):
            parts.append(_object_name(function, own))
            is_shared = False
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest(), is_shared


def _described(function: Any) -> dict[str, Any]:
    """A function's name and settings, as Chroma would store them. Empty if it gives none."""
    kind = type(function)
    # The base class's methods give nothing but a deprecation warning.
    for method in ("name", "get_config"):
        if getattr(kind, method, None) is getattr(chromadb.EmbeddingFunction, method):
            return {}
    try:
        described = {"name": function.name(), "config": dict(function.get_config())}
        return dict(json.loads(json.dumps(described, sort_keys=True)))
    except Exception:  # noqa: BLE001 - the function may still embed
        return {}


def _stored_functions(collection: Any) -> list[dict[str, Any]]:
    """The descriptions in the collection's configuration and in its schema."""
    schema = getattr(collection._model, "serialized_schema", None) or {}
    holders = [collection.configuration_json or {}]
    for types in ((schema.get("keys") or {}).get("#embedding"), schema.get("defaults")):
        path = ("float_list", "vector_index", "config")
        holders.append(functools.reduce(lambda at, key: at.get(key) or {}, path, types or {}))
    functions = (holder.get("embedding_function") or {} for holder in holders)
    return [function for function in functions if function.get("type") == "known"]


def _names_its_model(described: dict[str, Any]) -> bool:
    config = described.get("config") or {}
    if config.get("late_chunking"):
        raise UnknownModel("with late chunking, a text's vector depends on the rest of its batch")
    names = (config.get("model_name"), config.get("model"))
    # A path is no name, as a model can be trained again and saved in the same folder.
    is_named = any(type(name) is str and name and not os.path.exists(name) for name in names)
    return is_named or described.get("name") in _FIXED_MODELS


def _object_name(function: Any, described: dict[str, Any]) -> str:
    """For a function that gives its settings, but no model among them.

    Chroma requires that equal settings make an equal function, so while they stay the same this
    object gives the same vectors. That does not hold for those of Chroma's own functions that
    give only a server's address, as the server may be given another model.
    """
    if not described or _is_chromas(function):
        raise UnknownModel(f"{type(function).__qualname__} does not say which model it is")
    if id(function) not in _OBJECT_NAMES:
        try:
            weakref.finalize(function, _OBJECT_NAMES.pop, id(function), None)
        except TypeError:
            raise UnknownModel(f"{type(function).__qualname__} names no model") from None
    return _OBJECT_NAMES.setdefault(id(function), os.urandom(16).hex())


def _is_chromas(function: Any) -> bool:
    return type(function).__module__.startswith("chromadb.")
