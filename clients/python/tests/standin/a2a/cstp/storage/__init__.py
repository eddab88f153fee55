class DecisionStore:
    def __init__(self):
        self._rows = {}

    async def get(self, decision_id):
        return dict(self._rows[decision_id])

    async def list(self, query):
        return [dict(row) for row in self._rows.values()]

    async def save(self, decision_id, data):
        self._rows[decision_id] = data
        return True

    async def delete(self, decision_id):
        return self._rows.pop(decision_id, None) is not None

    async def update_outcome(self, decision_id, outcome):
        self._rows[decision_id].update(status="reviewed", outcome=outcome)
        return True

    async def update_fields(self, decision_id, **fields):
        self._rows[decision_id].update(fields)
        return True
