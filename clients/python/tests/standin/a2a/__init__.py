"""A small stand-in for the CSTP server: the same seams, used in the same order."""

from .server import create_app, run_server

__all__ = ["create_app", "run_server"]
