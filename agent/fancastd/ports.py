"""Keeps the ports map and the attachments in step with the router's links."""

import contextlib
import ctypes
import sys
from dataclasses import dataclass, field

from fancastd.config import Config
from fancastd.kernel import machine
from fancastd.kernel.hooks import HookError, Xdp, tc_hook
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.policy import Policy
from fancastd.shapes import Shapes

# XDP frames bypass the qdisc, which matters only where an operator chose one.
_DEFAULT_QDISCS = ("noop", "noqueue", "mq", "pfifo_fast", "fq_codel", "fq")
_SWITCHES = ("bridge", "bond", "team", "openvswitch")


@dataclass
class PortStatus:
    """`ingress` and `egress` are "xdp", "tc" or "off". The notes say why they are not "xdp"."""

    name: str
    ingress: str = "off"
    egress: str = "off"
    notes: list[str] = field(default_factory=list)


class Ports:
    def __init__(self, netlink: Netlink, objects: Objects, policy: Policy, shapes: Shapes) -> None:
        self._netlink = netlink
        self._objects = objects
        self._policy = policy
        self._shapes = shapes
        self._table = objects.maps["ports"]
        self._tc, self._xdp = tc_hook(netlink), Xdp(netlink)
        self._no_slot = objects.image.constant("NO_XDP_SLOT")
        self._bare: set[int] = set()  # links known to have no program of ours

        # An earlier agent's device maps are still in use, so its slots must stay as they are.
        slots = ((self._table.get(key).xdp_slot, key) for key in self._table)
        self.slots = {
            s: int.from_bytes(key, sys.byteorder) for s, key in slots if s != self._no_slot
        }

    def reconcile(self, config: Config, links: list[Link]) -> list[PortStatus]:
        named = [link for link in links if config.names(link.name) and not link.loopback]
        self._write(links)  # before any program is attached that would need it
        statuses = {link.index: self._attach(config, link, links) for link in named}
        for link in links:
            if link.index not in statuses and link.index not in self._bare:
                self._detach(link)
        self._bare = {link.index for link in links} - statuses.keys()

        targets = self._netlink.xdp_targets()
        for link in named:
            if statuses[link.index].ingress != "off":
                _choose_egress(statuses[link.index], config, link, targets)
        self._assign_slots(statuses, links)

        absent = config.absent(link.name for link in named)
        waiting = "no such interface; it will be served when it appears"
        return [*statuses.values(), *(PortStatus(name, notes=[waiting]) for name in absent)]

    def _attach(self, config: Config, link: Link, links: list[Link]) -> PortStatus:
        status = PortStatus(link.name)
        try:
            _check_routed_ethernet(link, links)
            self._tc.attach(link, self._objects.programs["fancast_tc"])
        except HookError as error:
            status.notes.append(str(error))
            self._detach(link)
            return status

        status.ingress = status.egress = "tc"
        if not link.up:
            status.notes.append("the link is down")
        status.notes += [
            f"IPv{version} forwarding is off: sysctl -w net.ipv{version}.conf.all.forwarding=1"
            for version in config.ip_versions
            if not machine.forwards(link.name, version)
        ]
        try:
            _check_xdp_ingress(config, link, links)
            self._xdp.attach(link, self._objects.programs["fancast_xdp"])
            status.ingress = "xdp"
        except HookError as error:
            status.notes.append(str(error))
            with contextlib.suppress(HookError):
                self._xdp.detach(link)
        return status

    def _detach(self, link: Link) -> None:
        for hook in (self._xdp, self._tc):
            with contextlib.suppress(HookError):  # the link has just gone
                hook.detach(link)

    def _assign_slots(self, statuses: dict[int, PortStatus], links: list[Link]) -> None:
        wanted = [index for index, status in statuses.items() if status.egress == "xdp"]
        # A slot is taken out of use, with its device maps, before another port may have it.
        if released := [slot for slot, index in self.slots.items() if index not in wanted]:
            for slot in released:
                del self.slots[slot]
            self._write(links)
            self._shapes.forget(released)

        newcomers = [index for index in wanted if index not in self.slots.values()]
        free = [s for s in range(self._objects.image.constant("XDP_SLOTS")) if s not in self.slots]
        if assigned := dict(zip(free, newcomers, strict=False)):
            self.slots |= assigned
            self._write(links)
        for index in newcomers[len(free) :]:
            statuses[index].egress = "tc"
            statuses[index].notes.append(f"XDP sends on {len(self.slots)} ports at most")

    def _write(self, links: list[Link]) -> None:
        slots = {index: slot for slot, index in self.slots.items()}
        # Copies to a port that does not fit in the map go through the kernel.
        first = sorted(links, key=lambda link: link.index not in slots)
        entries = {}
        for link in first[: self._table.spec.max_entries // 2]:
            if link.mac:
                port = self._table.value_type(xdp_slot=slots.get(link.index, self._no_slot))
                ctypes.memmove(port.mac, link.mac, len(link.mac))
                entries[link.index.to_bytes(4, sys.byteorder)] = port
        if self._table.replace(entries):
            self._policy.void_caches()


def is_served(link: Link, links: list[Link]) -> bool:
    """Whether a named link can have our programs."""
    try:
        _check_routed_ethernet(link, links)
    except HookError:
        return False
    return not link.loopback


def _check_routed_ethernet(link: Link, links: list[Link]) -> None:
    if link.mac is None:
        raise HookError("not Ethernet: copies can leave by it, but what arrives is only routed")
    for master in links:
        if master.index == link.master and master.kind in _SWITCHES:
            raise HookError(f"a member of {master.name}: name that interface instead")


def _check_xdp_ingress(config: Config, link: Link, links: list[Link]) -> None:
    if config.datapath == "tc":
        raise HookError('datapath is "tc"')
    if any(other.parent == link.index and other.kind in ("vlan", "ipvlan") for other in links):
        raise HookError("it carries VLANs, whose frames XDP cannot always tell from its own")


def _choose_egress(
    status: PortStatus, config: Config, link: Link, targets: set[int] | None
) -> None:
    if config.datapath == "tc" or (targets is None and status.ingress != "xdp"):
        return
    if link.qdisc not in _DEFAULT_QDISCS:
        status.notes.append(f"XDP would bypass its {link.qdisc} qdisc")
    elif targets is None and config.datapath != "xdp":
        status.notes.append('this kernel cannot say if it takes XDP frames: set datapath = "xdp"')
    elif targets is not None and link.index not in targets:
        fix = ": switch GRO on at its peer" if link.kind == "veth" else ""
        status.notes.append(f"it does not take XDP frames{fix}")
    else:
        status.egress = "xdp"
