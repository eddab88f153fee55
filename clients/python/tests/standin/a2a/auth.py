import os
from typing import Annotated

from fastapi import Header, HTTPException


async def verify_bearer_token(authorization: Annotated[str | None, Header()] = None):
    for pair in os.environ["CSTP_AUTH_TOKENS"].split(","):
        agent, token = pair.split(":")
        if authorization == f"Bearer {token}":
            return agent
    raise HTTPException(401)
