"""Puts fancast and its baselines on a rig."""

import contextlib
import functools
import secrets
from collections.abc import Callable, Iterable
from ipaddress import IPv6Address

from fanlab import netns
from fanlab.agent import Agent
from fanlab.bench import workloads
from fanlab.bench.rig import FIRST_PORT_INDEX, PORTS, ROUTER_MAC, Box, Method, Rig, ethernet, frame
from fanlab.bench.tools import Run, Target, send_frame
from fanlab.bench.workloads import MOST_COPIES, OUTSIDE_MAC, SENDER, WORKLOADS, Workload
from fanlab.waiting import wait_until

HOOKS = ("tc", "xdp")
BATCHED = "-batched"
FEEDS = {"batched": BATCHED, "one by one": ""}


def add_baselines(rig: Rig) -> None:
    receivers = rig.receivers[:MOST_COPIES]
    namespace = rig.router("sendmmsg", "tc").namespace
    rig.methods["sendmmsg"] = Method(
        lambda seconds: rig.load.fanout(namespace, receivers, rig.payload, seconds),
        once=lambda: rig.load.fanout(namespace, receivers, rig.payload, 0),
    )

    box = rig.box("bridge", "tc", len(receivers))
    ports = ["in", *(f"out{port}" for port in range(len(receivers)))]
    commands = ["link add name br0 up type bridge mcast_snooping 0"]
    netns.ip(box.namespace, commands + [f"link set dev {port} master br0 up" for port in ports])
    rig.generate(box, [frame(rig.plain_packet, "02:00:00:00:00:ff")])

    for hook in HOOKS:
        box = rig.router(f"bare-{hook}", hook)
        rig.bare.attach(f"{hook}_bare", box.namespace, ["in"])
        rig.generate(box, [frame(rig.plain_packet)])
    macs = ethernet(OUTSIDE_MAC, ROUTER_MAC)
    targets = [Target(to, FIRST_PORT_INDEX + n % PORTS, macs) for n, to in enumerate(receivers)]
    rig.bare.aim(box.namespace, targets)


def add_protocols(
    rig: Rig, protocols: Iterable[str] = WORKLOADS, groups: int = 1, flows: int = 1
) -> None:
    """The groups' packets take turns, and have so many flow labels among them."""
    for protocol in protocols:
        workload = WORKLOADS[protocol](rig.receivers, rig.payload)
        frames = [frame(workloads.labelled(workload.packet(g), g % flows)) for g in range(groups)]
        for hook in HOOKS:
            box = rig.router(f"{protocol}-{hook}", hook)
            _start_agent(rig, box, hook, [protocol], workload, groups)
            rig.generate(box, frames, keeps_header=workload.keeps_header)


def add_transit(rig: Rig) -> None:
    """One copy for each packet: by the kernel, by the least that XDP can do, and by BIER."""
    workload = workloads.bier_transit(IPv6Address(rig.receivers[0].address), rig.payload)
    boxes = [rig.router("ipv6-forwarding", "tc"), rig.router("bare-transit-xdp", "xdp")]
    rig.bare.attach("xdp_transit", boxes[-1].namespace, ["in"])
    for hook in HOOKS:
        boxes.append(rig.router(f"bier-transit-{hook}", hook))
        _start_agent(rig, boxes[-1], hook, ["source-multicast"], workload)
    _feed_both_ways(rig, boxes, frame(workload.packet(0)), keeps_header=True)


def add_bystanders(rig: Rig) -> None:
    """Plain UDP through a router with no program, with empty ones, and with every protocol on."""
    boxes = [rig.router(f"plain{variant}", "tc") for variant in ("", "-tc", "-xdp")]
    for hook, box in zip(HOOKS, boxes[1:], strict=True):
        rig.bare.attach(f"{hook}_pass", box.namespace, ["in"])
        boxes.append(rig.router(f"fancast-{hook}", "tc"))
        _start_agent(
            rig, boxes[-1], hook, list(WORKLOADS), Workload(bytes, {"edge": {"interfaces": ["in"]}})
        )
    packet = workloads.udp(SENDER, IPv6Address(rig.receivers[0].address), 4000, rig.payload)
    _feed_both_ways(rig, boxes, frame(packet), keeps_header=False)


def _feed_both_ways(rig: Rig, boxes: list[Box], data: bytes, *, keeps_header: bool) -> None:
    """From a packet socket, and in batches of raw frames, which is what a NIC's ring holds."""
    switch = rig.lab.switch
    netns.ip(switch, ["link add name feed up type veth peer name feeder", "link set dev feeder up"])
    rig.bare.attach("xdp_feed", switch, ["feeder"])

    def in_batches(generator: str, seconds: float) -> Run:
        rig.bare.aim_batches(switch, generator)
        return rig.load.frames(switch, "feed", [data], seconds)

    for box in boxes:
        netns.set_gro(box.namespace, "in", True)  # or it takes no raw frames
        rig.generate(box, [data], keeps_header=keeps_header)
        run = functools.partial(in_batches, box.generator)
        rig.methods[box.name + BATCHED] = Method(run, rig.methods[box.name].sink)


def _start_agent(
    rig: Rig, box: Box, hook: str, protocols: list[str], workload: Workload, groups: int = 1
) -> None:
    agent = rig.agents[box.name] = Agent(box.name, box.namespace, rig.lab.directory)
    key_file = rig.lab.directory / f"{box.name}.key"
    key_file.touch(mode=0o600)
    key_file.write_text(secrets.token_hex(32))
    # Every check is on. The limit is counted against, and only out of reach.
    config: dict[str, object] = {
        "interfaces": ["in", "out*"],
        "protocols": protocols,
        "datapath": hook,
        "allow": {"senders": [f"{SENDER}/128"], "receivers": ["2001:db8::/32"]},
        "limits": {"copies_per_second": 10**9},
    }
    if workload.config or workload.install:
        config["domain"] = {"key_file": str(key_file), "core": ["in"]}
    agent.configure({**config, **workload.config})
    agent.wait_started(agent.fork())
    if workload.set_up:
        _set_up(rig, agent, box, functools.partial(workload.set_up, key_file.read_bytes()))
    if workload.install and (live := agent.state.live()):
        with contextlib.closing(live):
            workload.install(live.objects, groups)


def _set_up(
    rig: Rig, agent: Agent, box: Box, packets: Callable[[], Iterable[tuple[str, bytes]]]
) -> None:
    """Again and again, since a port may not be ready yet."""
    far_ends = {"in": box.generator, "out0": box.sinks[0]}

    def is_accepted() -> bool:
        for port, packet in packets():
            send_frame(rig.lab.switch, far_ends[port], frame(packet))
        counts = agent.state.read("messages").get("messages", ())
        return any(row["outcome"] == "accepted" for row in counts)

    wait_until(is_accepted, f"{agent.node} to be set up")


def ratios(costs: dict[str, float], method: str) -> dict[str, float]:
    """Its copies per second, relative to each baseline's."""
    baselines = {
        "sendmmsg": "sendmmsg",
        "bridge": "bridge",
        "bare": f"bare-{method.split('-')[-1]}",
    }
    return {key: costs[name] / costs[method] for key, name in baselines.items()}
