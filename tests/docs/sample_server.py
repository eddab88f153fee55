"""Serves the demo's sample backend on port 8100, where the manual expects a CSTP server.

The demo gives its backend a random port, so this relays connections to that.
"""

import asyncio
import contextlib
import re
import subprocess


async def copy(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()


async def serve(backend_port):
    async def relay(reader, writer):
        from_backend, to_backend = await asyncio.open_connection("127.0.0.1", backend_port)
        await asyncio.gather(copy(reader, to_backend), copy(from_backend, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 8100)
    await server.serve_forever()


command = ["cstp-cache", "demo", "--serve", "--listen", "127.0.0.1:0"]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
    found = (re.search(r"sample backend at http://[\d.]+:(\d+)", line) for line in demo.stdout)
    asyncio.run(serve(int(next(filter(None, found))[1])))
