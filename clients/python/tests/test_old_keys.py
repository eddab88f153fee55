"""What the first release stored must still hit. The expected values are what it sent."""

import dataclasses
import enum
import hashlib
import runpy
from datetime import date
from decimal import Decimal

import pydantic
import pytest
from cstp_cache import Client, _api


@dataclasses.dataclass
class Point:
    y: int
    x: int


class Order(pydantic.BaseModel):
    item: str
    count: int = 1


class Colour(enum.Enum):
    RED = 1


class Account:
    def __cache_key__(self):
        return {"region": "eu", "id": 7}


LIMIT = 3


def search(value, limit=10):
    return LIMIT


def first_identity(function, script=""):
    """The first release's formula. Its result differs between versions of Python."""
    code = function.__code__
    names = (code.co_names, code.co_varnames)
    parts = (code.co_code, names, getattr(code, "co_exceptiontable", b""), code.co_consts)
    name = f"{function.__module__}.{function.__qualname__}"
    return hashlib.sha256(ascii((name, script, parts)).encode()).hexdigest()


@pytest.fixture
def sent(monkeypatch):
    """Makes one decorated call, and returns its lookup."""

    def sent(function, value, **options):
        lookups = []
        with Client() as client:

            def answer(rpc):
                lookups.append(rpc.request)
                return _api.LOOKUP.response()

            monkeypatch.setattr(client._session.transport, "call", answer)
            client.cached("things", **options)(function)(value)
        [lookup] = lookups
        return lookup

    return sent


CODEC = "cstp_cache._codecs.JsonCodec"
KEYS = [
    ([None, True, 1, 1.0, "é"], '[null,true,1,1.0,"é"]'),
    ({"a": {}}, '{"a":{}}'),
    ({1: 2}, '{"$dict":[[1,2]]}'),
    ((1, {3, 2}), '{"$tuple":[1,{"$set":[2,3]}]}'),
    (float("inf"), '{"$float":"inf"}'),
    (b"", '{"$bytes":"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"}'),
    (date(2026, 1, 2), '{"$repr":["datetime.date","datetime.date(2026, 1, 2)"]}'),
    (Decimal("1.0"), """{"$repr":["decimal.Decimal","Decimal('1.0')"]}"""),
    (Point, '{"$class":"test_old_keys.Point"}'),
    (type(None), '{"$class":"builtins.NoneType"}'),
    (Point(1, 2), '{"$dataclass":["test_old_keys.Point",{"y":1,"x":2}]}'),
    (Colour.RED, '{"$enum":["test_old_keys.Colour","RED",1]}'),
    (Account(), '{"$object":["test_old_keys.Account",{"region":"eu","id":7}]}'),
    (
        Order(item="a"),
        (
            '{"$pydantic":["test_old_keys.Order",{"__dict__":{"item":"a","count":1},'
            '"__pydantic_extra__":null,"__pydantic_fields_set__":{"$set":["item"]},'
            '"__pydantic_private__":null}]}'
        ),
    ),
]


@pytest.mark.parametrize(("value", "expected"), KEYS)
def test_arguments_keep_their_keys(sent, value, expected):
    lookup = sent(search, value)
    assert lookup.params_json.decode() == f'{{"value":{expected},"limit":10}}'
    assert lookup.versions == [first_identity(search), CODEC]


def test_a_named_function_with_free_text_keeps_its_key(sent):
    lookup = sent(search, "Shoes", name="find", text="value", versions=["v2"])
    assert (lookup.text, lookup.params_json) == ("Shoes", b'{"limit":10}')
    assert lookup.versions == ["name:find", CODEC, "v2"]


def test_a_scripts_function_keeps_its_key(sent, tmp_path):
    script = tmp_path / "script.py"
    script.write_text("LIMIT = 3\ndef search(value): return LIMIT")
    function = runpy.run_path(str(script), run_name="__main__")["search"]
    assert sent(function, 1).versions == [first_identity(function, str(script)), CODEC]
