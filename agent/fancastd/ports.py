"""Keeps the ports map and the attachments in step with the router's links."""

import contextlib
import ctypes
import sys
from dataclasses import dataclass, field

from fancast.errors import FancastError
from fancastd.config import Config
from fancastd.drivers import Drivers, datapath_obstacle
from fancastd.kernel.hooks import HookError, Xdp, tc_hook
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.policy import Policy
from fancastd.shapes import Shapes
from fancastd.sysctls import sysctl_faults

_SWITCHES = ("bridge", "bond", "team", "openvswitch")
_KEEP_ETHERNET_HEADER = ("ip6gre", "ppp")  # see fancast_tc_strip() in bpf/bare.h
_SENT_BATCH = "xdp_devmap_xmit"  # the tracepoint of bpf/batch.h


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
        held = objects.programs.values()
        self._tc, self._xdp = tc_hook(netlink, held), Xdp(netlink, held)
        self._tc_egress = tc_hook(netlink, held, egress=True)
        self._no_slot = objects.image.constant("NO_XDP_SLOT")
        self._clean: set[int] = set()  # links known to have no program of ours
        self._named: set[int] = set()
        self._config: Config | None = None
        self._refusals: dict[int, tuple[object, str]] = {}  # how each link stood, and the reason

        # An earlier agent's device maps are still in use, so its slots must stay as they are.
        slots = ((self._table.get(key).xdp_slot, key) for key in self._table)
        self.slots = {
            s: int.from_bytes(key, sys.byteorder) for s, key in slots if s != self._no_slot
        }

    def reconcile(self, config: Config, links: list[Link]) -> list[PortStatus]:
        named = [link for link in links if config.names(link.name) and not link.loopback]
        self._named = {link.index for link in named if not obstacle(link, links)}
        if config is not self._config:  # a reload is the operator's way to ask for another try
            self._config, self._refusals = config, {}
        self._refusals = {i: refusal for i, refusal in self._refusals.items() if i in self._named}
        self._write(links)  # before any program is attached that would need it
        uncounted = self._count_batches() if config.datapath == "xdp" else None
        drivers = Drivers(self._netlink) if config.datapath == "xdp" else None
        statuses = {link.index: self._attach(config, link, links, drivers) for link in named}
        for link in links:
            if link.index not in statuses and link.index not in self._clean:
                self._detach(link)
        self._clean = {link.index for link in links} - statuses.keys()

        if drivers:
            drivers.read_features()  # attaching has changed them
            for link in named:
                _choose_egress(statuses[link.index], link, drivers, uncounted)
        self._assign_slots(statuses, links)
        if not drivers:
            self._objects.untrace(_SENT_BATCH)

        absent = config.absent(link.name for link in named)
        waiting = "no such interface; it will be served when it appears"
        return [*statuses.values(), *(PortStatus(name, notes=[waiting]) for name in absent)]

    def _count_batches(self) -> str | None:
        """XDP's copies are counted at a tracepoint. Returns why they cannot be, if so."""
        try:
            self._objects.trace(_SENT_BATCH, "trace_batch")
        except (OSError, FancastError):
            return f"XDP's copies cannot be counted without the tracepoint {_SENT_BATCH}"
        return None

    def _attach(
        self, config: Config, link: Link, links: list[Link], drivers: Drivers | None
    ) -> PortStatus:
        status = PortStatus(link.name)
        try:
            _refuse(obstacle(link, links))
            if link.bare_type in _KEEP_ETHERNET_HEADER:
                self._tc_egress.attach(link, self._objects.programs["fancast_tc_strip"])
            program = self._objects.programs["fancast_tc_bare" if link.bare else "fancast_tc"]
            self._tc.attach(link, program)
        except HookError as error:
            status.notes.append(str(error))
            self._detach(link)
            return status

        status.ingress = status.egress = "tc"
        status.notes += [] if link.up else ["the link is down"]
        status.notes += sysctl_faults(config, link.name)
        if not self._tc.is_first(link):
            status.notes.append("another TC program runs first: it must return TC_ACT_UNSPEC")
        try:
            _refuse(datapath_obstacle(config) or xdp_obstacle(link, links))
            _refuse(drivers.ingress_obstacle(link) if drivers else None)
            self._attach_xdp(link)
            status.ingress = "xdp"
        except HookError as error:
            status.notes.append(str(error))
            with contextlib.suppress(HookError):
                self._xdp.detach(link)
        return status

    def _attach_xdp(self, link: Link) -> None:
        """Each attempt may restart the device, so a refusal stands until the link changes.

        The carrier is no part of that, since the attempt itself may have dropped it.
        """
        state = (link.mtu, link.up, link.master, link.xdp_program)
        refused_state, reason = self._refusals.get(link.index, (None, None))
        _refuse(reason if refused_state == state else None)
        self._refusals.pop(link.index, None)
        try:
            self._xdp.attach(link, self._objects.programs["fancast_xdp"])
        except HookError as error:
            self._refusals[link.index] = (state, str(error))
            raise

    def _detach(self, link: Link) -> None:
        strips = (self._tc_egress,) if link.bare_type in _KEEP_ETHERNET_HEADER else ()
        for hook in (self._xdp, self._tc, *strips):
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
            is_named = link.index in self._named
            if mac := link.port_mac if is_named else link.mac:
                slot = slots.get(link.index, self._no_slot)
                port = self._table.value_type(xdp_slot=slot, is_bare=link.bare, is_named=is_named)
                ctypes.memmove(port.mac, mac, len(mac))
                entries[link.index.to_bytes(4, sys.byteorder)] = port
        if self._table.replace(entries):
            self._policy.void_caches()


def is_served(link: Link, links: list[Link]) -> bool:
    """Whether a named link can have our programs."""
    return not link.loopback and not obstacle(link, links)


def vrfs(links: list[Link]) -> dict[int, Link]:
    """The VRF of each link that is in one, by the link's index. A VRF's device is in it too."""
    devices = {link.index: link for link in links if link.kind == "vrf"}
    return devices | {link.index: devices[link.master] for link in links if link.master in devices}


def obstacle(link: Link, links: list[Link]) -> str | None:
    # A router has one set of addresses, tables and allow lists, so its copies could cross VRFs.
    if vrf := vrfs(links).get(link.index):
        what = "a VRF" if vrf is link else f"in the VRF {vrf.name}"
        return f"{what}, and only interfaces outside any VRF are served: leave it out of the file"
    if link.port_mac is None:
        what = (
            "a tunnel with no fixed remote end"
            if link.multipoint
            else "neither Ethernet nor bare IP"
        )
        return f"{what}: copies can leave by it, but none is taken from it"
    master = next((other for other in links if other.index == link.master), None)
    # A cloud's virtual function hands its frames to a NIC with the same Ethernet address.
    if master and (master.kind in _SWITCHES or (master.kind is None and master.mac == link.mac)):
        return f"a member of {master.name}: name that interface instead"
    return None


def xdp_obstacle(link: Link, links: list[Link]) -> str | None:
    if _needs_tc(link):
        return f"XDP does not serve a {link.kind or 'bare IP'} device"
    if any(other.parent == link.index and other.kind in ("vlan", "ipvlan") for other in links):
        return "it carries VLANs, whose frames XDP cannot always tell from its own"
    return None


def _needs_tc(link: Link) -> bool:
    """A bond has XDP, which sees its members in its place."""
    return link.bare or link.kind in _SWITCHES


def _refuse(reason: str | None) -> None:
    if reason:
        raise HookError(reason)


def _choose_egress(status: PortStatus, link: Link, drivers: Drivers, uncounted: str | None) -> None:
    if status.ingress == "off" or _needs_tc(link):
        return
    if reason := uncounted or drivers.egress_obstacle(link, is_attached=status.ingress == "xdp"):
        status.notes.append(reason)
    else:
        status.egress = "xdp"
