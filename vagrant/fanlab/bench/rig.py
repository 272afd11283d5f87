"""One router for each method of replication, all alike, between a generator and a sink."""

from collections.abc import Callable, Iterator
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fancast.meadcast.lists import Entry
from fancast.meadcast.options import Options
from fancast.meadcast.packets import Packets
from fancast.scheme import Host
from fancast.wire import ipv6
from fancast.xcast import options as xcast_options
from fancast.xcast import packets as xcast_packets
from fanlab import netns
from fanlab.agent import Agent
from fanlab.bench.tools import Bare, Load, Run, Target
from fanlab.lab import Lab
from fanlab.waiting import wait_until

PORTS = 4
SENDER = IPv6Address("2001:db8::2")
ROUTER = IPv6Address("2001:db8::1")
ROUTER_MAC = "02:00:00:00:00:01"
OUTSIDE_MAC = "02:00:00:00:00:02"
_FIRST_PORT_INDEX = 11


def _ethernet(destination: str, source: str) -> bytes:
    return bytes.fromhex((destination + source).replace(":", ""))


def meadcast_packet(receivers: list[Endpoint], payload: bytes) -> bytes:
    entries = [Entry(ROUTER, True, 0)]
    entries += [Entry(IPv6Address(address), False, port) for address, port in receivers]
    shared = Packets(Host(4000, lambda _: None), Options()).data(SENDER, entries)
    return shared.template.fill(payload, ipv6.ones_complement_sum(payload))


def xcast_packet(receivers: list[Endpoint], payload: bytes) -> bytes:
    packets = xcast_packets.Packets(Host(4000, lambda _: None), xcast_options.Options())
    shared = packets.data(xcast_packets.Way(SENDER, ROUTER), 1, receivers)
    return shared.template.fill(payload, ipv6.ones_complement_sum(payload))


# For each protocol, the packet that has one router copy a payload to all the receivers.
PACKETS: dict[str, Callable[[list[Endpoint], bytes], bytes]] = {
    "meadcast": meadcast_packet,
    "xcast": xcast_packet,
}


class Rig:
    """The generator's and the sink's ends of every link are in the lab's own namespace."""

    def __init__(self, lab: Lab, load: Load, bare: Bare, receivers: int, payload: bytes) -> None:
        self._lab, self._load, self._bare, self._payload = lab, load, bare, payload
        self._receivers = [
            Endpoint(IPv6Address(f"2001:db8:{index % PORTS + 1}::{index + 2:x}"), 5004 + index)
            for index in range(receivers)
        ]
        self.methods: dict[str, Callable[[float], Run]] = {}
        self.agents: dict[str, Agent] = {}

        netns.ip(None, [f"netns add {lab.switch}"])
        netns.sysctl(lab.switch, {"ipv6/conf/default/disable_ipv6": 1})
        self._add_sendmmsg()
        self._add_bridge()
        self._add_bare()
        for protocol, packet in PACKETS.items():
            for hook in ("tc", "xdp"):
                self._add_fancast(protocol, hook, packet(self._receivers, payload))
        wait_until(
            lambda: " state LOWERLAYERDOWN " not in netns.ip(lab.switch, ["link"]), "the links"
        )

    def _add_sendmmsg(self) -> None:
        namespace, _ = self._router("sendmmsg", "tc")
        self.methods["sendmmsg"] = lambda seconds: self._load.fanout(
            namespace, self._receivers, self._payload, seconds
        )

    def _add_bridge(self) -> None:
        namespace, generator = self._wire("bridge", "tc", len(self._receivers))
        ports = ["in", *(f"out{port}" for port in range(len(self._receivers)))]
        commands = ["link add name br0 up type bridge mcast_snooping 0"]
        netns.ip(namespace, commands + [f"link set dev {port} master br0 up" for port in ports])
        self._generate("bridge", generator, self._plain_packet(), "02:00:00:00:00:ff")

    def _add_bare(self) -> None:
        for hook in ("tc", "xdp"):
            namespace, generator = self._router(f"bare-{hook}", hook)
            self._bare.attach(f"{hook}_bare", namespace, ["in"])
            self._generate(f"bare-{hook}", generator, self._plain_packet())
        macs = _ethernet(OUTSIDE_MAC, ROUTER_MAC)
        targets = [
            Target(endpoint, _FIRST_PORT_INDEX + index % PORTS, macs)
            for index, endpoint in enumerate(self._receivers)
        ]
        self._bare.aim(namespace, targets)

    def _add_fancast(self, protocol: str, hook: str, packet: bytes) -> None:
        name = f"{protocol}-{hook}"
        namespace, generator = self._router(name, hook)
        agent = self.agents[name] = Agent(name, namespace, self._lab.directory)
        # Every check is on. The limit is counted against, and only out of reach.
        agent.configure(
            {
                "interfaces": ["in", "out*"],
                "protocols": [protocol],
                "datapath": hook,
                "allow": {"senders": [f"{SENDER}/128"], "receivers": ["2001:db8::/32"]},
                "limits": {"copies_per_second": 10**9},
            }
        )
        agent.start()
        self._generate(name, generator, packet)

    def _plain_packet(self) -> bytes:
        header = ipv6.Header(SENDER, ROUTER, ipv6.UDP, 0)
        template = ipv6.UdpTemplate(header, b"", (4000, 4000))
        return template.fill(self._payload, ipv6.ones_complement_sum(self._payload))

    def _generate(self, name: str, interface: str, packet: bytes, to: str = ROUTER_MAC) -> None:
        frame = _ethernet(to, OUTSIDE_MAC) + b"\x86\xdd" + packet
        self.methods[name] = lambda seconds: self._load.frames(
            self._lab.switch, interface, frame, seconds
        )

    def _wire(self, name: str, sink_hook: str, ports: int) -> tuple[str, str]:
        """Returns the new namespace, and the interface that leads into it."""
        namespace, number = self._lab.namespace(name), len(self.methods)
        netns.ip(None, [f"netns add {namespace}"])
        netns.sysctl(namespace, {"ipv6/conf/default/accept_dad": 0, "ipv6/conf/all/forwarding": 1})
        generator = f"gen{number}"
        sinks = [f"sink{number}-{port}" for port in range(ports)]
        inside = ["in", *(f"out{port}" for port in range(ports))]
        netns.ip(
            namespace,
            (
                f"link add name {near} index {index} address {ROUTER_MAC} mtu 3000 type veth "
                f"peer name {far} address {OUTSIDE_MAC} mtu 3000 netns {self._lab.switch}"
                for index, (near, far) in enumerate(
                    zip(inside, [generator, *sinks], strict=True), start=_FIRST_PORT_INDEX - 1
                )
            ),
        )
        netns.ip(self._lab.switch, (f"link set dev {far} up" for far in (generator, *sinks)))
        self._bare.attach(f"{sink_hook}_sink", self._lab.switch, sinks)
        return namespace, generator

    def _router(self, name: str, sink_hook: str) -> tuple[str, str]:
        namespace, generator = self._wire(name, sink_hook, PORTS)
        netns.ip(namespace, self._router_commands())
        return namespace, generator

    def _router_commands(self) -> Iterator[str]:
        yield "link set dev lo up"
        for subnet, interface in enumerate(["in", *(f"out{port}" for port in range(PORTS))]):
            yield f"link set dev {interface} up"
            yield f"address add 2001:db8:{subnet}::1/64 dev {interface} nodad"
        for index, (address, _) in enumerate(self._receivers):
            yield f"neighbour add {address} lladdr {OUTSIDE_MAC} dev out{index % PORTS}"
