"""A home network that is built by hand, with the proxy file of docs/edge.md and no lab.

    provider --- wan0  proxy  lan0 --- box
        |                `--- lan1 --- guest
        `------- wan0  twin

The twin is a plain Linux host whose wan0 has the addresses of the proxy's. It shows what the
kernel makes of the same frames.
"""

import contextlib
import itertools
import os
import re
import struct
import tomllib
from collections import Counter
from ipaddress import ip_address
from pathlib import Path

from fanlab import netns
from fanlab.agent import Agent
from fanlab.waiting import wait_until
from support import multicast, routers, spec
from support.capture import ETHERTYPES, Capture, upper

WAN_MAC, PROVIDER_MAC = bytes.fromhex("020000000002"), bytes.fromhex("020000000001")
WAN = {4: "198.51.100.2", 6: "fe80::2"}  # where IGMP and MLD come from
GATEWAY = {4: "198.51.100.1", 6: "fe80::1"}
ADDRESSES = {
    "head-end": {4: "203.0.113.7", 6: "2001:db8:7::7"},
    "other": {4: "203.0.113.8", 6: "2001:db8:7::8"},
    "box": {4: "192.168.1.10", 6: "2001:db8:a::10"},
    "guest": {4: "192.168.2.10", 6: "2001:db8:b::10"},
}
HEAD_END = ADDRESSES["head-end"]
_LANS = {"box": ("lan0", 1, "a"), "guest": ("lan1", 2, "b")}
_numbers = itertools.count()


def documented_file():
    text = (Path(__file__).parents[2] / "docs/edge.md").read_text()
    return tomllib.loads(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])


def frame(packet, to=None, tags=b"", source=PROVIDER_MAC):
    ethertype = ETHERTYPES[packet[0] >> 4].to_bytes(2)
    return (to or spec.group_mac(packet) or WAN_MAC) + source + tags + ethertype + packet


class Home(contextlib.ExitStack):
    """It has as much of a lab's interface as the sockets of support.multicast need."""

    def __init__(self, directory):
        super().__init__()
        self._directory, self._prefix = directory, f"home-{os.getpid()}-{next(_numbers)}"
        ports = {"provider": "proxy", "proxy": "wan0", "twin": "wan0", "box": "eth0"}
        self.nodes = {n: {"interfaces": [port]} for n, port in (ports | {"guest": "eth0"}).items()}

    def build(self, **edge):
        for node in self.nodes:
            netns.ip(None, [f"netns add {self.namespace(node)}"])
            self.callback(netns.ip, None, [f"netns delete {self.namespace(node)}"])
            settings = {
                "ipv6/conf/default/accept_dad": 0,
                "ipv6/conf/default/router_solicitations": 0,
            }
            settings |= {f"ipv4/conf/{each}/rp_filter": 0 for each in ("all", "default")}
            netns.sysctl(self.namespace(node), settings)
            routers.ip(self, node, "link set lo up")
        forwarding = {f"ipv{version}/conf/all/forwarding": 1 for version in (4, 6)}
        netns.sysctl(self.namespace("proxy"), forwarding)
        for host, (port, ipv4, ipv6) in _LANS.items():
            routers.ip(
                self,
                "proxy",
                f"link add {port} up type veth peer name eth0 netns {self.namespace(host)}",
                f"address add 192.168.{ipv4}.5/24 dev {port}",
                f"address add 2001:db8:{ipv6}::5/64 dev {port}",
            )
            routers.ip(
                self,
                host,
                "link set eth0 up",
                f"address add {ADDRESSES[host][4]}/24 dev eth0",
                f"address add {ADDRESSES[host][6]}/64 dev eth0",
                f"route add default via 192.168.{ipv4}.5",
            )
        self._plug_in()
        self._agent = Agent("proxy", self.namespace("proxy"), self._directory)
        self._edge = {"last_member_interval": 0.1, "response_interval": 0.5} | edge
        self._write()
        self.callback(self._agent.detach)
        self._agent.start()
        self._wait_for_links()
        return self

    def _plug_in(self):
        self.wires = {}
        for node in ("proxy", "twin"):
            peer = f"peer name {node} netns {self.namespace('provider')}"
            routers.ip(
                self,
                node,
                f"link add wan0 address {WAN_MAC.hex(':')} type veth {peer}",
                "link set wan0 addrgenmode none",
                f"address add {WAN[4]}/24 dev wan0",
                f"address add {WAN[6]}/64 dev wan0",
                "link set wan0 up",
            )
            routers.ip(self, "provider", f"link set {node} addrgenmode none", f"link set {node} up")
            self.wires[node] = Capture(self, "provider", node, keep=lambda _: True)
            self.callback(self.wires[node].socket.close)

    def _wait_for_links(self):
        def are_served():
            status = self.status()
            return len(status["edge"]) == 4 and [u["address"] for u in status["upstream"]] == [
                *WAN.values()
            ]

        wait_until(are_served, "the proxy's links")

    def replug(self):
        """New upstream links, on which neither the proxy nor the twin has heard any query."""
        for node in self.wires:
            routers.ip(self, node, "link delete wan0")
        self._plug_in()
        self.settle()
        self._wait_for_links()

    def _write(self, **changes):
        config = documented_file()
        config["edge"] |= self._edge | changes.pop("edge", {})
        config["edge"] = {key: v for key, v in config["edge"].items() if v is not None}
        config["allow"] |= changes.pop("allow", {})
        self._agent.configure(config | changes)

    def settle(self):
        """Returns once the agent has seen the links and routes as they are."""
        routers.hang_up(self._agent, "reloaded")

    @contextlib.contextmanager
    def configured(self, **changes):
        """Changes keys of the documented file for a while. None takes an `edge` key out."""
        self._write(**changes)
        self.settle()
        try:
            yield
        finally:
            self._write()
            self.settle()

    def send(self, data, nodes=("proxy", "twin")):
        """The provider sends a frame."""
        for node in nodes:
            self.wires[node].socket.send(data)

    def join(self, hosts, group, *sources, node="box"):
        """Returns a listener, once the proxy knows of it."""
        (listener,) = hosts.listen(self, [node], group, *sources)
        wait_until(lambda: _LANS[node][0] in multicast.groups(self, "proxy", group), "the join")
        return listener

    def status(self):
        return multicast.status(self, "proxy")

    def counts(self):
        rows = (row for row in self.status()["packets"] if row["protocol"] == "edge")
        return Counter({row["outcome"]: row["packets"] for row in rows})

    def outcome(self, send):
        """What the edge counts for the one packet that `send` sends."""
        before = self.counts()
        send()
        wait_until(lambda: self.counts() - before, "the packet to be counted")
        (name,) = (self.counts() - before).elements()
        return name

    def namespace(self, node):
        return f"{self._prefix}-{node}"

    def inside(self, node):
        return netns.entered(self.namespace(node))

    def ip(self, name, version):
        return ip_address(ADDRESSES[name][version])

    def agent(self, _):
        return self._agent


def records(packet):
    """What a report says: for each group, a message's type or a record's, and the sources."""
    protocol, data = upper(packet)
    size = 4 if protocol == 2 else 16
    if (protocol, data[0]) in ((2, 0x12), (2, 0x16), (2, 0x17), (58, 131), (58, 132)):
        yield str(ip_address(data[-size:])), data[0], ()
    elif (protocol, data[0]) in ((2, 0x22), (58, 143)):
        rest = data[8:]
        while rest:
            kind, count = struct.unpack_from("!BxH", rest)
            end = 4 + size * (1 + count)
            group, *sources = (str(ip_address(rest[at : at + size])) for at in range(4, end, size))
            yield group, kind, tuple(sorted(sources))
            rest = rest[end:]


def fragments(packet, size):
    """Cuts an IPv4 packet, or an IPv6 one with an 8-byte Hop-by-Hop header, last piece first."""
    source, to = str(spec.source_of(packet)), str(spec.destination_of(packet))
    is_ipv4 = packet[0] >> 4 == 4
    start = (packet[0] & 15) * 4 if is_ipv4 else 48
    data = packet[start:]
    for offset in reversed(range(0, len(data), size)):
        piece, more = data[offset : offset + size], offset + size < len(data)
        if is_ipv4:
            flags = offset // 8 | more << 13
            yield spec.ipv4(source, to, packet[9], piece, packet[8], 0, flags, packet[20:start])
        else:
            headers = b"\x2c" + packet[41:48] + struct.pack("!BxHI", packet[40], offset | more, 9)
            yield spec.ipv6(source, to, 0, headers + piece, packet[7])
