import argparse
import asyncio
import contextlib
import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

from .cstp.dispatcher import get_dispatcher, register_methods
from .cstp.storage.factory import get_decision_store


@contextlib.asynccontextmanager
async def lifespan(app):
    app.state.decision_store = get_decision_store(None)
    register_methods(get_dispatcher())
    yield


def run_server(host, port):
    loop = asyncio.new_event_loop()
    running = lifespan(SimpleNamespace(state=SimpleNamespace()))
    loop.run_until_complete(running.__aenter__())

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            reply = {"error": {"code": -32601}}
            if handler := get_dispatcher()._methods.get(request["method"]):
                reply = {"result": loop.run_until_complete(handler(request["params"], "agent"))}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    HTTPServer((host, port), Handler).serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int)
    run_server(**vars(parser.parse_args()))
