"""Two hosts joined by a veth, with no route anywhere else.

    clients: eth0 ───────── wan0 :gateway: lo
    CLIENTS_V4              GATEWAY_V4     backends, Redis, metrics
    CLIENTS_V6              GATEWAY_V6

Backends and Redis are exempt from packet rules, so they share no address with a client.
"""

import json
import os
from typing import Any

from lab.namespace import Namespace
from lab.waiting import wait_until

INTERFACE = "wan0"
LOOPBACK = "127.0.0.1"
GATEWAY_V4 = "198.51.100.1"
GATEWAY_V6 = "2001:db8::1"
CLIENTS_V4 = tuple(f"198.51.100.{host}" for host in range(10, 14))
# Each in a /64 of its own, since a /64 counts as one client.
CLIENTS_V6 = tuple(f"2001:db8:{subnet}::1" for subnet in range(10, 14))

_CLIENT_INTERFACE = "eth0"
_GATEWAY_MAC = "02:00:00:00:00:01"


def gateway_for(client: str) -> str:
    """The gateway's address in the client's family."""
    return GATEWAY_V6 if ":" in client else GATEWAY_V4


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _bring_up(interface: str, addresses: tuple[str, ...]) -> list[str]:
    prefixed = (
        f"{address}/32 nodad" if ":" in address else f"{address}/24" for address in addresses
    )
    return [
        "link set lo up",
        *(f"address add dev {interface} {address}" for address in prefixed),
        f"link set {interface} up",
    ]


class Network:
    def __init__(self) -> None:
        self.gateway = Namespace()
        self.clients = Namespace()

        # With one queue, native XDP would run on only one CPU at a time.
        cpus = len(os.sched_getaffinity(0))
        queues = f"numtxqueues {cpus} numrxqueues {cpus}"
        self.gateway.ip(
            f"link add {INTERFACE} address {_GATEWAY_MAC} {queues} type veth"
            f" peer name {_CLIENT_INTERFACE} {queues} netns {self.clients.path}",
            *_bring_up(INTERFACE, (GATEWAY_V4, GATEWAY_V6)),
        )
        self.clients.ip(
            *_bring_up(_CLIENT_INTERFACE, CLIENTS_V4 + CLIENTS_V6),
            # A flood would overflow the queue of packets that wait for a neighbour's answer.
            *(
                f"neighbour add {address} lladdr {_GATEWAY_MAC} dev {_CLIENT_INTERFACE}"
                for address in (GATEWAY_V4, GATEWAY_V6)
            ),
        )
        wait_until(self._is_up, "the veth is up")

    def close(self) -> None:
        self.clients.close()
        self.gateway.close()

    def xdp_mode(self) -> str | None:
        """The kernel's own word on the gateway's XDP hook: "xdp", "xdp-generic" or None."""
        mode = _link(self.gateway, INTERFACE).get("xdp", {}).get("mode", 0)
        return {0: None, 1: "xdp", 2: "xdp-generic"}[mode]

    def _is_up(self) -> bool:
        ends = (_link(self.gateway, INTERFACE), _link(self.clients, _CLIENT_INTERFACE))
        return all(end["operstate"] == "UP" for end in ends)


def _link(host: Namespace, interface: str) -> Any:
    return json.loads(host.run("ip", "-json", "link", "show", interface))[0]
