"""Arguments beyond JSON's types, and methods."""

import dataclasses
import runpy
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from ipaddress import ip_address
from pathlib import Path, PurePosixPath
from uuid import UUID

import pydantic
from conftest import counted, warnings


class Order(pydantic.BaseModel, extra="allow"):
    item: object = 1
    hidden: int = pydantic.Field(0, exclude=True)
    _note: str = ""

    def noting(self, note):
        self._note = note
        return self


class Refund(Order):
    pass


class Account:
    def __init__(self, id):
        self.id = id

    def __cache_key__(self):
        return self.id


def assert_each_is_cached_apart(client, make):
    run, calls = counted(client, lambda _: len(calls))
    for _ in range(2):
        arguments = make()
        assert [run(argument) for argument in arguments] == list(range(1, len(arguments) + 1))


def test_common_values_are_keyed_with_their_types_apart(client):
    def values():
        noon = datetime(2026, 1, 2, 12, tzinfo=timezone.utc)
        return [
            *(noon, noon.astimezone(timezone(timedelta(hours=1))), noon.replace(tzinfo=None)),
            *(noon.replace(fold=1), noon.isoformat(), date(2026, 1, 2), "2026-01-02", time(12)),
            *(timedelta(1), UUID(int=1), UUID(int=2), str(UUID(int=1)), repr(UUID(int=1))),
            *(Decimal(1), Decimal("1.0"), Fraction(1), 1, 1.0, 1 + 0j, "1", ip_address(1)),
            *(Path("a"), Path("b"), PurePosixPath("a"), "a", [Path("a")], {Path("a"): 1}),
        ]

    assert_each_is_cached_apart(client, values)


def test_a_pydantic_model_is_keyed_by_its_class_and_all_its_state(client):
    assert_each_is_cached_apart(
        client,
        lambda: [
            *(Order(), Order(item=1), Order(item="1"), Refund(), {"item": 1}, Order(hidden=1)),
            *(Order(hidden=2), Order(more=1), Order(more=2), Order().noting("a")),
            *(Order(item=Order()), Order(item=Refund()), Order(item=date(2026, 1, 2))),
        ],
    )


def test_local_classes_of_one_name_stay_apart(client):
    def define():
        @dataclasses.dataclass
        class Local:
            x: int

        return Local

    classes = [define(), define()]
    assert_each_is_cached_apart(client, lambda: [kind(1) for kind in classes] + classes)


def test_a_method_is_cached_by_what_its_object_gives_as_its_key(client):
    calls = []

    class Ledger(Account):
        @client.cached("things")
        def balance(self, day):
            calls.append(self.id)
            return f"{self.id} {day}"

        @classmethod
        @client.cached("things")
        def kind(cls):
            calls.append(cls)
            return cls.__name__

    class Archive(Ledger):
        pass

    ledger = Ledger("a")
    assert [each.balance(1) for each in (ledger, Ledger("a"), Archive("a"))] == ["a 1"] * 3
    ledger.id = "b"
    assert ledger.balance(1) == "b 1"
    assert [Ledger.kind(), Archive.kind(), ledger.kind()] == ["Ledger", "Archive", "Ledger"]
    assert calls == ["a", "a", "b", Ledger, Archive]


def test_what_cannot_be_keyed_is_told_how_to_be(client, caplog):
    class Zone(tzinfo):
        pass

    run, calls = counted(client)
    for argument in [object(), time(12, tzinfo=Zone())] * 2:
        run(argument)
    assert len(calls) == 4
    [warning] = warnings(caplog)
    assert "__cache_key__" in warning


def test_the_order_of_a_dict_counts_at_any_depth(client):
    def values():
        orders = [{"a": 1, "b": 2}, {"b": 2, "a": 1}, {1: 0, 2: 0}, {2: 0, 1: 0}]
        places = [lambda d: d, lambda d: [{"in": (d,)}], lambda d: Order(item=d)]
        return [place(d) for d in orders for place in places] + [Order(a=1, b=2), Order(b=2, a=1)]

    assert_each_is_cached_apart(client, values)
    names = client.cached("things")(lambda **given: list(given))
    assert [names(a=1, b=2), names(b=2, a=1)] == [["a", "b"], ["b", "a"]]


def test_classes_that_are_made_at_run_time_under_one_name_stay_apart(client):
    classes = [pydantic.create_model("Answer", x=(kind, 1)) for kind in (int, float)]
    classes += [dataclasses.make_dataclass("Answer", [("x", int, 1)]) for _ in range(2)]
    assert_each_is_cached_apart(client, lambda: [kind() for kind in classes] + classes)


def test_a_dataclass_that_is_also_a_list_is_not_keyed_by_its_fields_alone(client):
    @dataclasses.dataclass
    class Rows(list):
        pass

    size, rows = client.cached("things")(lambda rows: len(rows)), Rows()
    assert size(rows) == 0
    rows.append(1)
    assert size(rows) == 1


def test_files_that_are_run_under_one_name_stay_apart(client, tmp_path):
    for n in (1, 2):
        path = tmp_path / f"{n}.py"
        path.write_text(f"N = {n}\n@cache.cached('things')\ndef get(): return N\nfound = get()")
        assert runpy.run_path(str(path), {"cache": client})["found"] == n
        exec(path.read_text(), namespace := {"cache": client})  # noqa: S102
        assert namespace["found"] == n


def test_without_a_file_a_global_whose_add_method_gives_the_result_is_part_of_the_key(client):
    source = """
import dataclasses

@dataclasses.dataclass
class Offset:
    by: int
    def add(self, n): return n + self.by

@cache.cached("things")
def shift(n):
    log.append(n)
    return offset.add(n)

log, found = [], []
for offset in map(Offset, (1, 2, 1)):
    found.append(shift(10))
"""
    exec(source, namespace := {"cache": client, "__name__": "__main__"})  # noqa: S102
    assert (namespace["found"], namespace["log"]) == ([11, 12, 11], [10, 10])
