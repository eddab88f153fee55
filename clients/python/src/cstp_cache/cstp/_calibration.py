"""Caches calibration under the decision store's version, so that any change to the store is a miss."""

import functools
from datetime import datetime, timezone
from typing import Any

from .._client import AsyncClient
from . import _decisions
from ._codecs import DataclassCodec
from ._reported_writes import CALIBRATION
from ._seams import Server, replace


def install(server: Server, client: AsyncClient) -> None:
    get_calibration = server.calibration_service.get_calibration
    codec = DataclassCodec(server.calibration_service)

    @client.cached(CALIBRATION, codec=codec, name="calibrate")
    async def calibrate(request: Any, version: str, day: str) -> Any:
        """The day is part of the key because a window such as "30d" moves with it."""
        return await get_calibration(request)

    @functools.wraps(get_calibration)
    async def cached_calibration(request: Any, decisions_path: str | None = None) -> Any:
        version = await _decisions.version(server) if decisions_path is None else None
        if version is None:
            return await get_calibration(request, decisions_path)
        now = datetime.now(timezone.utc)
        response = await calibrate(request, version, now.date().isoformat())
        if hasattr(response, "query_time"):
            response.query_time = now.isoformat()
        return response

    replace(server.calibration_service, "get_calibration", cached_calibration)
