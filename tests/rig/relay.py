"""A TCP relay on loopback that counts, and can be slow or reset its connections."""

import socket
import struct
import threading
import time
from contextlib import suppress


class Relay:
    def __init__(self, port, upload_rate=None):
        """`upload_rate` is in bytes a second."""
        self._port, self._rate, self._sockets = port, upload_rate, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.connections = self._listener.getsockname()[1], 0
        self._counts, self.resets_after = [], []
        """For each of the next connections: after how many blocks from the client it is reset."""
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def received(self):
        """The bytes that the far end has sent."""
        return sum(self._counts)

    def reset(self):
        sockets, self._sockets = self._sockets, []
        for each in sockets:
            with suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                each.shutdown(socket.SHUT_RD)  # which wakes its thread, and sends nothing
                each.close()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.reset()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except ConnectionRefusedError:
                    near.close()
                    continue
                self._sockets += near, far
                self.connections += 1
                blocks = self.resets_after.pop(0) if self.resets_after else None
                for way in (
                    (near, far, self._rate, blocks, []),
                    (far, near, None, None, self._counts),
                ):
                    threading.Thread(target=self._copy, args=way, daemon=True).start()

    def _copy(self, source, sink, rate, blocks, counts):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while blocks != 0 and (block := source.recv(4096 if rate or blocks else 1 << 18)):
                counts.append(len(block))
                time.sleep(len(block) / rate if rate else 0)
                if (blocks := blocks and blocks - 1) != 0:
                    sink.sendall(block)
            self.reset() if blocks == 0 else sink.shutdown(socket.SHUT_WR)
