"""Its files hold JSON, which is YAML too."""

import json
from pathlib import Path

from . import DecisionStore


class YAMLFileSystemStore(DecisionStore):
    def __init__(self):
        self._base = Path("decisions")

    async def initialize(self):
        self._base.mkdir(exist_ok=True)

    async def get(self, decision_id):
        path = self._path(decision_id)
        return json.loads(path.read_text()) if path.exists() else None

    async def save(self, decision_id, data):
        self._path(decision_id).write_text(json.dumps({**data, "id": decision_id}))
        return True

    async def delete(self, decision_id):
        existed = self._path(decision_id).exists()
        self._path(decision_id).unlink(missing_ok=True)
        return existed

    def _path(self, decision_id):
        return self._base / f"today-decision-{decision_id}.yaml"

    def _load_all(self):
        paths = self._base.rglob("*-decision-*.yaml") if self._base.exists() else []
        return [json.loads(path.read_text()) for path in paths]
