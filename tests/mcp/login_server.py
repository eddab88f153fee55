"""A server made with the official SDK, at /v1/mcp and with its own login, for the tests.

It prints its port, and reads the URL to call itself by. It issues tokens for that URL alone.
"""

import secrets
import socket
import sys

import uvicorn
from mcp.server.auth.provider import AccessToken, AuthorizationCode, AuthorizeError
from mcp.server.auth.provider import construct_redirect_uri as with_query
from mcp.server.auth.settings import AuthSettings, ClientRegistrationOptions
from mcp.server.fastmcp import FastMCP
from mcp.shared.auth import OAuthToken


class Provider:
    def __init__(self, resource):
        self.resource, self.clients, self.codes, self.tokens = resource, {}, {}, {}

    async def get_client(self, client_id):
        return self.clients.get(client_id)

    async def register_client(self, client):
        self.clients[client.client_id] = client

    async def authorize(self, client, params):
        if params.resource not in (None, self.resource):
            raise AuthorizeError("invalid_request", f"no such resource: {params.resource}")
        code = secrets.token_hex()
        given = params.model_dump(exclude={"scopes", "state"})
        self.codes[code] = AuthorizationCode(
            code=code, scopes=[], expires_at=2**40, client_id=client.client_id, **given
        )
        return with_query(str(params.redirect_uri), code=code, state=params.state)

    async def load_authorization_code(self, client, code):
        return self.codes.pop(code, None)

    async def exchange_authorization_code(self, client, code):
        token = secrets.token_hex()
        self.tokens[token] = AccessToken(
            token=token, client_id=client.client_id, scopes=[], resource=self.resource
        )
        return OAuthToken(access_token=token)

    async def load_access_token(self, token):
        return self.tokens.get(token)


def application(kind, url):
    resource = f"{url}/v1/mcp"
    is_current = kind not in ("2025-03-26", "no metadata")
    auth = AuthSettings(
        issuer_url=url,
        resource_server_url=resource if is_current else None,
        validate_token_resource=is_current,
        client_registration_options=ClientRegistrationOptions(enabled=True),
    )
    login = {} if kind == "sse" else {"auth": auth, "auth_server_provider": Provider(resource)}
    server = FastMCP("login", log_level="WARNING", streamable_http_path="/v1/mcp", **login)
    server.add_tool(lambda: "hello", name="greet")
    app = server.sse_app() if kind == "sse" else server.streamable_http_app()
    if kind == "no metadata":
        app.router.routes = [it for it in app.routes if ".well-known" not in it.path]
    return app


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    config = uvicorn.Config(application(sys.argv[1], input()), log_level="warning")
    uvicorn.Server(config).run([listener])
