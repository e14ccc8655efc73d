"""A small reverse proxy on loopback, in the manner of Open OnDemand's and Jupyter's."""

import asyncio
import re
import socket
import threading
from contextlib import contextmanager, suppress

# Apache's default for one header line.
_LONGEST_HEADER = 8190


class Proxy:
    """Passes requests under `prefix` on to the port `target`, and answers 404 to any other."""

    def __init__(self, listener, prefix, strip):
        self.host, self.prefix = f"127.0.0.1:{listener.getsockname()[1]}", prefix
        self.strip, self.target = strip, None

    def _rewritten(self, head):
        head = re.sub(r"(?im)^host: .*$", f"Host: 127.0.0.1:{self.target}\r", head)
        if "upgrade: websocket" not in head.lower():
            head = re.sub(r"(?im)^connection: .*$", "Connection: close\r", head)
        return head.replace(self.prefix, "", self.strip)

    async def relay(self, reader, writer):
        async def pump(source, sink):
            with suppress(OSError):
                while chunk := await source.read(2**16):
                    sink.write(chunk)
                    await sink.drain()
            sink.close()

        try:
            head = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
            if not head.split()[1].startswith(self.prefix):
                writer.write(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
            elif max(map(len, head.splitlines())) > _LONGEST_HEADER:
                writer.write(b"HTTP/1.1 400 Header Too Long\r\nContent-Length: 0\r\n\r\n")
            else:
                answers, server = await asyncio.open_connection("127.0.0.1", self.target)
                server.write(self._rewritten(head).encode("latin-1"))
                await asyncio.gather(pump(reader, server), pump(answers, writer))
        except (OSError, asyncio.IncompleteReadError):
            pass  # Browsers open connections that they never use.
        finally:
            writer.close()


@contextmanager
def proxying(prefix, strip=False):
    """Set the proxy's `target` before the first request. `strip` takes the prefix off."""
    listener, done = socket.create_server(("127.0.0.1", 0)), threading.Event()
    proxy = Proxy(listener, prefix, strip)

    async def serve():
        server = await asyncio.start_server(proxy.relay, sock=listener)
        await asyncio.to_thread(done.wait)
        server.close()

    (thread := threading.Thread(target=lambda: asyncio.run(serve()))).start()
    try:
        yield proxy
    finally:
        done.set()
        thread.join()
