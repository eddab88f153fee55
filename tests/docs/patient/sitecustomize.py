"""Gives the examples' clients a long time-out, so that a busy machine turns no hit into a miss."""

from cstp_cache import Client

Client.__init__.__kwdefaults__.update(timeout=60)
Client.local.__func__.__kwdefaults__.update(timeout=60)
