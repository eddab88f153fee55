"""Reads the CSTP_QUERY_CACHE variables as the sidecar does, so that one environment serves both."""

import os


def variable(suffix: str) -> str:
    """The value without the spaces and quotes that an env file may leave around it."""
    return os.environ.get(f"CSTP_QUERY_CACHE{suffix}", "").strip(" \t\r\n\"'“”‘’\ufeff")


def switch() -> bool:
    """Whether CSTP_QUERY_CACHE leaves caching on."""
    value = variable("").lower()
    if value in ("", "true", "1", "yes", "on"):
        return True
    if value in ("false", "0", "no", "off"):
        return False
    raise ValueError(f"CSTP_QUERY_CACHE is {value!r}, but must be true or false")
