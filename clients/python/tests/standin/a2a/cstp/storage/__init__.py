from dataclasses import dataclass


@dataclass
class ListQuery:
    limit: int = 20
    offset: int = 0
    category: str | None = None
    status: str | None = None
    sort: str = "created_at"
    order: str = "desc"


@dataclass
class ListResult:
    decisions: list
    total: int
    limit: int
    offset: int


class DecisionStore:
    """The parts that the stores share. Each has its own `get`, `save`, `delete` and `_load_all`."""

    async def initialize(self):
        pass

    async def save(self, decision_id, data):
        raise NotImplementedError

    async def delete(self, decision_id):
        raise NotImplementedError

    async def list(self, query):
        rows = [
            row
            for row in self._load_all()
            if query.category in (None, row["category"]) and query.status in (None, row["status"])
        ]
        rows.sort(key=lambda row: row["created_at"], reverse=True)
        return ListResult(rows[query.offset :][: query.limit], len(rows), query.limit, query.offset)

    async def update_outcome(self, decision_id, outcome):
        return await self.update_fields(decision_id, status="reviewed", outcome=outcome)

    async def update_fields(self, decision_id, **fields):
        row = await self.get(decision_id)
        return row is not None and await self.save(decision_id, {**row, **fields})
