"""Redis as it is deployed: with the documented ACL, as a cluster, and as Dragonfly answers."""

import re
import select
import threading
from contextlib import contextmanager

from lab.cli import REPOSITORY
from lab.network import LOOPBACK
from lab.waiting import wait_for_value, wait_until

_INTEGER = re.compile(rb"(?<=\r\n):(-?\d+)\r\n")


def documented_acl(user="rlbpf", password="secret"):
    page = (REPOSITORY / "docs" / "redis.md").read_text()
    (line,) = re.findall(f"^ACL SETUSER {user} .*", page, re.M)
    return line.replace("PASSWORD", password).split()


def add_documented_user(*servers):
    """Gives its login, for a URL."""
    for server in servers:
        assert server.command(*documented_acl()) == ["OK"]
    return "rlbpf:secret"


def assert_nothing_was_denied(*servers):
    assert [server.command("ACL", "LOG") for server in servers] == [[]] * len(servers)


def wait_for_line(redis, command, text):
    wait_until(lambda: text in str(redis.command(*command.split())), f"{command} says {text}")


def node_id(node):
    return node.command("CLUSTER", "MYID")[0]


def start_cluster(testbed, *options, with_replica=False):
    """Three masters, and perhaps a replica of the first."""
    nodes = [testbed.new_redis() for _ in range(3 + with_replica)]
    for epoch, node in enumerate(nodes, 1):
        node.start("--cluster-enabled", "yes", "--cluster-node-timeout", "1000", *options)
        node.command("CLUSTER", "SET-CONFIG-EPOCH", str(epoch))
    for node, slots in zip(nodes, ["0 5000", "5001 10000", "10001 16383"], strict=False):
        node.command("CLUSTER", "ADDSLOTSRANGE", *slots.split())
    for number, node in enumerate(nodes):
        for other in nodes[:number]:
            node.command("CLUSTER", "MEET", LOOPBACK, str(other.port))
    if with_replica:
        master = node_id(nodes[0])
        wait_for_value(lambda: nodes[3].command("CLUSTER", "REPLICATE", master), ["OK"])
        wait_for_line(nodes[3], "INFO replication", "master_link_status:up")
    for node in nodes:
        wait_for_line(node, "CLUSTER INFO", "cluster_state:ok")
        wait_for_line(node, "CLUSTER INFO", "cluster_slots_ok:16384")
        if with_replica:
            wait_for_line(node, "CLUSTER NODES", "slave")
    return nodes


def _as_float(match):
    text = repr(float(match[1])).encode()
    return b"$%d\r\n%s\r\n" % (len(text), text)


@contextmanager
def numbers_as_text(redis):
    """The URL of a relay that turns the integers in a reply's array into floats, as strings."""
    peers, upstreams, stop = {}, set(), threading.Event()

    def carry(source):
        try:
            data = source.recv(1 << 20)
            peers[source].sendall(_INTEGER.sub(_as_float, data) if source in upstreams else data)
        except ConnectionError:
            data = b""
        if not data:
            for end in (peers[source], source):
                del peers[end]
                end.close()

    def relay():
        while not stop.is_set():
            for ready in select.select([listener, *peers], [], [], 0.05)[0]:
                if ready is listener:
                    near, far = listener.accept()[0], redis.host.connect(LOOPBACK, redis.port)
                    peers.update({near: far, far: near})
                    upstreams.add(far)
                elif ready in peers:
                    carry(ready)

    with redis.host.bind(LOOPBACK) as listener:
        listener.listen()
        thread = threading.Thread(target=relay)
        thread.start()
        try:
            yield f"redis://{LOOPBACK}:{listener.getsockname()[1]}"
        finally:
            stop.set()
            thread.join()
            for end in peers:
                end.close()
