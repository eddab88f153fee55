import os
from typing import Annotated

from fastapi import Header, HTTPException


async def verify_bearer_token(authorization: Annotated[str | None, Header()] = None):
    agent, token = os.environ["CSTP_AUTH_TOKENS"].split(":")
    if authorization != f"Bearer {token}":
        raise HTTPException(401)
    return agent
