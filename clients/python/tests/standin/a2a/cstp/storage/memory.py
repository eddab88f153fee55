from . import DecisionStore


class MemoryDecisionStore(DecisionStore):
    def __init__(self):
        self._data = {}

    async def get(self, decision_id):
        return self._data.get(decision_id)

    async def save(self, decision_id, data):
        self._data[decision_id] = {**data, "id": decision_id}
        return True

    async def delete(self, decision_id):
        return self._data.pop(decision_id, None) is not None

    def _load_all(self):
        return [dict(row) for row in self._data.values()]
