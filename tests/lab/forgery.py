"""TCP packets in another's name, sent on a raw socket inside the clients' namespace."""

import socket
import struct

from lab.namespace import Namespace
from lab.network import gateway_for

SYN, ACK = 0x02, 0x10


def _checksum(data: bytes) -> int:
    total = int.from_bytes(data) % 0xFFFF
    return 0xFFFF - total if total else 0


class Forger:
    def __init__(self, clients: Namespace, family: socket.AddressFamily) -> None:
        with clients.entered():
            self._socket = socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)

    def close(self) -> None:
        self._socket.close()

    def send(self, source: str, source_port: int, port: int, flags: int, ack: int = 0) -> None:
        target = gateway_for(source)
        ends = b"".join(socket.inet_pton(self._socket.family, each) for each in (source, target))
        sequence = 1 if flags == SYN else 2
        tcp = struct.pack("!HHIIBBH", source_port, port, sequence, ack, 5 << 4, flags, 65535)
        checksum = _checksum(ends + struct.pack("!HH", socket.IPPROTO_TCP, 20) + tcp)
        if self._socket.family == socket.AF_INET:
            ip = struct.pack("!BBHIBBH", 0x45, 0, 40, 0, 64, socket.IPPROTO_TCP, 0)
        else:
            ip = struct.pack("!IHBB", 6 << 28, 20, socket.IPPROTO_TCP, 64)
        self._socket.sendto(ip + ends + tcp + struct.pack("!HH", checksum, 0), (target, 0))
