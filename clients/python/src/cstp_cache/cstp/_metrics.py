"""Serves the sidecar's figures from the server: as `cstp.getMetrics`, and at `GET /metrics`."""

import asyncio
import functools
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from .._client import AsyncClient
from .._types import CacheError
from ._seams import Server

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SIDECAR_UP = """\
# HELP cstp_cache_sidecar_up Whether the server's plug-in can reach its sidecar.
# TYPE cstp_cache_sidecar_up gauge
cstp_cache_sidecar_up {:d}
"""


def install(server: Server, client: AsyncClient, timeout: float) -> None:
    async def ask(**params: str) -> dict[str, Any]:
        """The sidecar's answer, which is empty if there is none in time."""
        try:
            return dict((await asyncio.wait_for(client.call("getMetrics", params), timeout)).result)
        except (CacheError, asyncio.TimeoutError):
            return {}

    async def get_metrics(params: object, agent_id: str) -> dict[str, Any]:
        figures = (await ask()).get("cache")
        return {"cache": {**(figures or {"enabled": False}), "sidecar_up": figures is not None}}

    async def prometheus_text() -> str:
        answer = await ask(format="prometheus")
        return f"{answer.get('text', '')}{_SIDECAR_UP.format(bool(answer))}"

    server.dispatcher.get_dispatcher().register("cstp.getMetrics", get_metrics)
    # The server imports FastAPI before its `cstp` package. If that is absent, nothing serves HTTP.
    if fastapi := sys.modules.get("fastapi"):
        _add_route_at_start(fastapi, prometheus_text)


def _add_route_at_start(fastapi: Any, text: Callable[[], Awaitable[str]]) -> None:
    """Adds `/metrics` to the server's application when that starts.

    The server's `create_app` cannot be wrapped, because `python -m a2a.server` defines it anew.
    FastAPI builds each application's middleware once, just before its first use.
    """
    build = fastapi.FastAPI.build_middleware_stack

    async def metrics() -> Any:
        return fastapi.Response(await text(), media_type=CONTENT_TYPE)

    @functools.wraps(build)
    def build_with_metrics(app: Any) -> Any:
        paths = {getattr(route, "path", None) for route in app.routes}
        verify = getattr(sys.modules.get("a2a.auth"), "verify_bearer_token", None)
        if verify is not None and "/cstp" in paths and "/metrics" not in paths:
            guards = [fastapi.Depends(verify)]
            app.add_api_route("/metrics", metrics, dependencies=guards, include_in_schema=False)
        return build(app)

    fastapi.FastAPI.build_middleware_stack = build_with_metrics
