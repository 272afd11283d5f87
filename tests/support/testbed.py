"""One real router between packet sockets, for exact statements about packets.

s --- r --- a    2001:db8:a::/48 lies behind a, and likewise for b and c.
      |`--- b    2001:db8:5::/48 lies back behind s.
      `---- c    2001:db8:dead::/48 has no route. 2001:db9::/32 is not allowed.
"""

import contextlib
import socket
import weakref
from collections import Counter
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

import pytest

from fancast.errors import FancastError
from fanlab.waiting import wait_until
from support import routers, spec
from support.capture import ETHERTYPES, Capture, is_icmp, upper

TOPOLOGY = {
    "routers": ["r"],
    "hosts": ["s", "a", "b", "c"],
    "links": [["s", "r"], ["r", "a"], ["r", "b"], ["r", "c"]],
}
SENDER = "2001:db8:1::1"
ROUTER = "2001:db8:ffff::1"
ROUTER_PORT_ADDRESS = "2001:db8:1::2"
BEHIND = {0xA: "a", 0xB: "b", 0xC: "c", 0x5: "s", 0x1: "s", 0x2: "a", 0x3: "b", 0x4: "c"}


# Arguments of send_as(), for frames that the kernel's stack takes as it does plain ones.
ODD_FRAMES = [
    pytest.param({"tags": spec.PRIORITY_TAG}, id="priority tag"),
    pytest.param({"to": spec.BROADCAST_MAC}, id="broadcast"),
    pytest.param({"to": bytes.fromhex("333300000001")}, id="multicast"),
]


def port_of(packet):
    return BEHIND[int(spec.destination_of(packet)) >> 80 & 0xFFFF]


@dataclass
class Seen:
    packets: dict  # by the host that they reached, without ICMP
    errors: list  # the types of the ICMP errors that the router sent to s
    counted: Counter  # by table, back end and name

    def names(self, table):
        found = Counter()
        for (kind, _, name), count in self.counted.items():
            if kind == table:
                found[name] += count
        return dict(found)

    def backends(self):
        return {backend for table, backend, _ in self.counted if table == "packets"}


class Testbed:
    __test__ = False

    def __init__(self, lab, datapath):
        self.lab, self.datapath = lab, datapath
        self.agent = lab.agent("r")
        self.captures = {host: Capture(lab, host) for host in TOPOLOGY["hosts"]}
        self.router_macs = {}
        for host, capture in self.captures.items():
            with contextlib.closing(Capture(lab, "r", f"to-{host}").socket) as near:
                self.router_macs[host] = near.getsockname()[4]
            prefix, gateway = 5 if host == "s" else host, lab.address(host)
            routers.ip(
                lab,
                "r",
                f"route add 2001:db8:{prefix}::/48 via {gateway}",
                f"neighbour replace {gateway} lladdr {capture.mac.hex(':')} dev to-{host}",
            )
        routers.ip(lab, "r", f"route add 2001:db9::/32 via {lab.address('a')}")
        with lab.inside("r"):  # so that every error that is due is sent
            Path("/proc/sys/net/ipv6/icmp/ratemask").write_text("\n")
        routers.hang_up(self.agent, "reloaded")  # by then it has heard of all the above
        self.refresh()

    def refresh(self):
        """Follows the router to a new generation of maps."""
        self.generation = self.agent.state.live()
        weakref.finalize(self, self.generation.close)

    def frame(self, packet, host="s"):
        ethertype = ETHERTYPES[4 if packet[0] >> 4 == 4 else 6].to_bytes(2)
        return self.router_macs[host] + self.captures[host].mac + ethertype + packet

    def send_as(self, to=None, tags=b""):
        """For `send=`: gives a frame from s another Ethernet destination, or VLAN tags."""
        send = self.captures["s"].socket.send
        return lambda frame: send((to or frame[:6]) + frame[6:12] + tags + frame[12:])

    def counters(self):
        """But for the agent's own messages, which come at any time."""
        counts = Counter()
        for counter in self.generation.counters():
            if counter.protocol != "control":
                counts[counter.table, counter.backend, counter.outcome] += counter.packets
        return counts

    def inject(self, packet, expected=0, *, errors=0, counted=1, host="s", send=None):
        """Sends a packet, and waits for its count and for `expected` packets to come out."""
        for capture in self.captures.values():
            capture.clear()
        before = self.counters()
        (send or self.captures[host].socket.send)(self.frame(packet, host))

        def done():
            seen = self._seen(before)
            return (
                sum(seen.names("packets").values()) >= counted
                and sum(map(len, seen.packets.values())) >= expected
                and len(seen.errors) >= errors
            )

        with contextlib.suppress(FancastError):  # the caller's assertion says more
            wait_until(done, "the router", timeout=5)
        return self._seen(before)

    def check(self, packet, outcome, expected, *, errors=(), **how):
        """Asserts all that a packet causes. A new shape is tried on TC, and then on XDP."""
        by_port = {}
        for copy in expected:  # each a packet, or the host that it reaches and the packet
            host, copy = copy if isinstance(copy, tuple) else (port_of(copy), copy)
            by_port.setdefault(host, []).append(copy)
        seen = None

        def settled():
            nonlocal seen
            seen = self.inject(
                packet, len(expected), errors=len(errors), counted=bool(outcome), **how
            )
            assert seen.names("packets") == ({outcome: 1} if outcome else {})
            assert _hex(seen.packets) == _hex(by_port)
            assert seen.errors == list(errors)
            return not {"new_shape", "order"} & set(seen.names("handovers"))

        wait_until(settled, "a device map")
        for host, capture in self.captures.items():
            for frame in capture.frames:
                to = spec.group_mac(frame[14:]) or capture.mac
                assert frame[:12] == to + self.router_macs[host]
        return seen

    def _seen(self, before):
        counted = self.counters() - before  # first, since a packet is counted after its copies
        arrived = {host: capture.read() for host, capture in self.captures.items()}
        own = set(map(ip_address, (ROUTER, ROUTER_PORT_ADDRESS, "198.18.0.2", "198.19.224.1")))
        return Seen(
            {
                host: packets
                for host, found in arrived.items()
                if (packets := [p for p in found if not is_icmp(p)])
            },
            [upper(p)[1][0] for p in arrived["s"] if is_icmp(p) and spec.source_of(p) in own],
            counted,
        )

    def offloading_socket(self):
        """A socket on s whose frames start with a `struct virtio_net_hdr`."""
        with self.lab.inside("s"):
            sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            sock.setsockopt(263, 15, 1)  # SOL_PACKET, PACKET_VNET_HDR
            sock.bind(("to-r", 0))
        return sock


def _hex(by_port):
    """Sorted: each copy has another destination, so their order means nothing."""
    return {port: sorted(p.hex(" ", -8) for p in packets) for port, packets in by_port.items()}
