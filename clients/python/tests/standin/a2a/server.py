import argparse
import contextlib

from fastapi import Depends, FastAPI, Request

from .auth import verify_bearer_token
from .cstp.dispatcher import get_dispatcher, register_methods
from .cstp.storage.factory import get_decision_store


@contextlib.asynccontextmanager
async def lifespan(app):
    app.state.decision_store = get_decision_store(None)
    await app.state.decision_store.initialize()
    register_methods(get_dispatcher())
    yield


def create_app():
    app = FastAPI(lifespan=lifespan)

    @app.post("/cstp")
    async def cstp_endpoint(request: Request, agent_id: str = Depends(verify_bearer_token)):
        body = await request.json()
        if handler := get_dispatcher()._methods.get(body["method"]):
            return {"result": await handler(body["params"], agent_id)}
        return {"error": {"code": -32601}}

    return app


def run_server(host, port):
    import uvicorn

    uvicorn.run(create_app(), host=host, port=port)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int)
    run_server(**vars(parser.parse_args()))
