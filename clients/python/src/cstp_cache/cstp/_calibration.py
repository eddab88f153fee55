"""Caches calibration, until the decision store's next write."""

import functools
from datetime import datetime, timezone
from typing import Any

from .._client import AsyncClient
from ._codecs import DataclassCodec
from ._seams import DECISION_WRITES, Server, replace
from ._writes import WriteWatch

NAMESPACE = "calibration"


def install(server: Server, client: AsyncClient) -> None:
    get_store = server.storage_factory.get_decision_store
    get_calibration = server.calibration_service.get_calibration

    # The store is not asked for here: the server makes it, from its own configuration.
    @functools.wraps(get_store)
    def get_watched_store(*args: Any, **kwargs: Any) -> Any:
        store = get_store(*args, **kwargs)
        if WriteWatch.of(store) is None:
            WriteWatch(client, NAMESPACE).attach(store, DECISION_WRITES)
        return store

    @client.cached(NAMESPACE, codec=DataclassCodec(server.calibration_service))
    async def calibrate(request: Any, version: str, day: str) -> Any:
        """A window such as "30d" moves with the day."""
        return await get_calibration(request)

    @functools.wraps(get_calibration)
    async def cached_calibration(request: Any, decisions_path: str | None = None) -> Any:
        try:
            watch = WriteWatch.of(get_watched_store())
        except Exception:  # noqa: BLE001 - with no store, the server reads its YAML files
            watch = None
        if watch is None or watch.is_quarantined() or decisions_path is not None:
            return await get_calibration(request, decisions_path)
        now = datetime.now(timezone.utc)
        response = await calibrate(request, watch.version, now.date().isoformat())
        if hasattr(response, "query_time"):
            response.query_time = now.isoformat()
        return response

    replace(server.storage_factory, "get_decision_store", get_watched_store)
    replace(server.calibration_service, "get_calibration", cached_calibration)
