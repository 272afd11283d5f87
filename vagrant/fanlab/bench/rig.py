"""One router for each method of replication, all alike, between a generator and a sink."""

import contextlib
import functools
import secrets
from collections.abc import Callable, Iterator
from ipaddress import IPv6Address

from fancast.endpoint import Endpoint
from fanlab import netns
from fanlab.agent import Agent
from fanlab.bench import workloads
from fanlab.bench.tools import Bare, Load, Run, Target, send_frame
from fanlab.bench.workloads import OUTSIDE_MAC, ROUTER, SENDER, WORKLOADS, Workload
from fanlab.lab import Lab
from fanlab.waiting import wait_until

HOOKS = ("tc", "xdp")
BATCHED = "-batched"
PORTS = 4
ROUTER_MAC = "02:00:00:00:00:01"
_FIRST_PORT_INDEX = 11


def _ethernet(destination: str, source: str) -> bytes:
    return bytes.fromhex((destination + source).replace(":", ""))


def _frame(packet: bytes, to: str = ROUTER_MAC) -> bytes:
    return _ethernet(to, OUTSIDE_MAC) + b"\x86\xdd" + packet


class Rig:
    """The generator's and the sink's ends of every link are in the lab's own namespace."""

    def __init__(self, lab: Lab, load: Load, bare: Bare, receivers: int, payload: bytes) -> None:
        self._lab, self._load, self._bare, self._payload = lab, load, bare, payload
        self._receivers = [
            Endpoint(IPv6Address(f"2001:db8:{index % PORTS + 1}::{index + 2:x}"), 5004 + index)
            for index in range(receivers)
        ]
        self.methods: dict[str, Callable[[float], Run]] = {}
        self.keep_headers: set[str] = set()  # the methods whose copies are for other routers
        self.agents: dict[str, Agent] = {}
        self._key_file = lab.directory / "domain.key"
        self._key_file.touch(mode=0o600)
        self._key_file.write_text(secrets.token_hex(32))

        netns.ip(None, [f"netns add {lab.switch}"])
        netns.sysctl(lab.switch, {"ipv6/conf/default/disable_ipv6": 1})
        self._add_sendmmsg()
        self._add_bridge()
        self._add_bare()
        for protocol, workload in WORKLOADS.items():
            for hook in HOOKS:
                self._add_fancast(protocol, protocol, hook, workload(self._receivers, payload))
        self._add_transit()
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
        for hook in HOOKS:
            namespace, generator = self._router(f"bare-{hook}", hook)
            self._bare.attach(f"{hook}_bare", namespace, ["in"])
            self._generate(f"bare-{hook}", generator, self._plain_packet())
        macs = _ethernet(OUTSIDE_MAC, ROUTER_MAC)
        targets = [
            Target(endpoint, _FIRST_PORT_INDEX + index % PORTS, macs)
            for index, endpoint in enumerate(self._receivers)
        ]
        self._bare.aim(namespace, targets)

    def _add_transit(self) -> None:
        first, neighbour = len(self.methods), IPv6Address(self._receivers[0].address)
        workload = workloads.bier_transit(neighbour, self._payload)
        for name, hook in (("ipv6-forwarding", "tc"), ("bare-transit-xdp", "xdp")):
            self._generate(name, self._router(name, hook)[1], workload.packet)
        self._bare.attach("xdp_transit", self._lab.namespace("bare-transit-xdp"), ["in"])
        for hook in HOOKS:
            self._add_fancast("bier-transit", "source-multicast", hook, workload)

        commands = ["link add name feed up type veth peer name feeder", "link set dev feeder up"]
        netns.ip(self._lab.switch, commands)
        self._bare.attach("xdp_feed", self._lab.switch, ["feeder"])
        for number, name in list(enumerate(self.methods))[first:]:
            netns.set_gro(self._lab.namespace(name), "in", True)  # or it takes no raw frames
            run = functools.partial(self._in_batches, f"gen{number}", _frame(workload.packet))
            self.methods[name + BATCHED] = run
        self.keep_headers.update(list(self.methods)[first:])

    def _in_batches(self, generator: str, frame: bytes, seconds: float) -> Run:
        self._bare.aim_batches(self._lab.switch, generator)
        return self._load.frames(self._lab.switch, "feed", frame, seconds)

    def _add_fancast(self, method: str, protocol: str, hook: str, workload: Workload) -> None:
        name = f"{method}-{hook}"
        namespace, generator = self._router(name, hook)
        agent = self.agents[name] = Agent(name, namespace, self._lab.directory)
        # Every check is on. The limit is counted against, and only out of reach.
        config: dict[str, object] = {
            "interfaces": ["in", "out*"],
            "protocols": [protocol],
            "datapath": hook,
            "allow": {"senders": [f"{SENDER}/128"], "receivers": ["2001:db8::/32"]},
            "limits": {"copies_per_second": 10**9},
        }
        domain = {"key_file": str(self._key_file), "core": ["in"]}
        config |= {"domain": domain} if workload.set_up or workload.install else {}
        agent.configure({**config, **workload.config})
        agent.start()
        if workload.keeps_header:
            self.keep_headers.add(name)
        if workload.install and (live := agent.state.live()):
            with contextlib.closing(live):
                workload.install(live.objects)
        if workload.set_up:
            self._set_up(agent, generator, workload.set_up)
        self._generate(name, generator, workload.packet)

    def _set_up(self, agent: Agent, generator: str, packets: workloads.SetUp) -> None:
        """Again and again, since a port may not be ready yet."""
        far_ends = {"in": generator, "out0": generator.replace("gen", "sink") + "-0"}

        def is_accepted() -> bool:
            for port, packet in packets(self._key_file.read_bytes()):
                send_frame(self._lab.switch, far_ends[port], _frame(packet))
            counts = agent.state.read("messages").get("messages", ())
            return any(row["outcome"] == "accepted" for row in counts)

        wait_until(is_accepted, f"{agent.node} to be set up")

    def _plain_packet(self) -> bytes:
        return workloads.udp(SENDER, ROUTER, 4000, self._payload)

    def _generate(self, name: str, interface: str, packet: bytes, to: str = ROUTER_MAC) -> None:
        self.methods[name] = lambda seconds: self._load.frames(
            self._lab.switch, interface, _frame(packet, to), seconds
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
