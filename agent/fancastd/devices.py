"""What the programs need of the router's devices: the loop, and ports that hear every group.

Both outlive the agent, as forwarding does. `fancastd detach` undoes them.
"""

import contextlib
import json
from collections.abc import Iterable
from pathlib import Path

from pyroute2 import NetlinkError

from fancast.errors import FancastError
from fancastd.kernel import ethtool
from fancastd.kernel.files import write_atomically
from fancastd.kernel.hooks import HookError, tc_hook
from fancastd.kernel.netlink import Link, Netlink

LOOP_IN, LOOP_OUT = "fancast-loop0", "fancast-loop1"  # see bpf/loop.h

_IFF_NOARP, _IFF_ALLMULTI = 0x80, 0x200
_LARGEST_MTU = 65535


def is_loop(link: Link) -> bool:
    return link.name in (LOOP_IN, LOOP_OUT) and link.kind == "veth"


class Devices:
    def __init__(self, netlink: Netlink, directory: Path) -> None:
        self._netlink = netlink
        self._opened_path = directory / "allmulticast.json"

    def ensure_loop(self, links: list[Link]) -> int:
        """Returns the interface that leads into it."""
        ends = {link.name: link for link in links if is_loop(link)}
        if len(ends) == 2 and all(end.up for end in ends.values()):
            return ends[LOOP_IN].index
        self.remove_loop(links)
        route = self._netlink.route
        try:
            peer = {"ifname": LOOP_OUT, "mtu": _LARGEST_MTU}
            route.link("add", ifname=LOOP_IN, mtu=_LARGEST_MTU, kind="veth", peer=peer)
            ends = {link.name: link for link in self._netlink.links() if is_loop(link)}
            ethtool.switch_offloads_off(LOOP_IN)
            for name, end in ends.items():
                with contextlib.suppress(OSError):  # so that the kernel has nothing to say on it
                    Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6").write_text("1")
                route.link("set", index=end.index, flags=_IFF_NOARP, change=_IFF_NOARP)
                route.link("set", index=end.index, state="up")
        except (OSError, NetlinkError) as error:
            raise FancastError(
                f"this configuration needs a veth pair, {LOOP_IN}: {error.args[1]}"
            ) from None
        return ends[LOOP_IN].index

    def attach_loop(self, program: int) -> None:
        for link in self._netlink.links():
            if is_loop(link) and link.name == LOOP_OUT:
                try:
                    tc_hook(self._netlink).attach(link, program)
                except HookError as error:
                    raise FancastError(f"{LOOP_OUT}: {error}") from None

    def remove_loop(self, links: list[Link]) -> None:
        for link in filter(is_loop, links):
            with contextlib.suppress(NetlinkError):  # it went with its peer
                self._netlink.route.link("del", index=link.index)

    def hear_all_groups(self, links: list[Link], wanted: Iterable[int]) -> None:
        """Sets ALLMULTI on these, and clears it elsewhere if it was we who set it."""
        try:
            before = set(json.loads(self._opened_path.read_text()))
        except (FileNotFoundError, ValueError):
            before = set()
        indexes = set(wanted)
        closed = {link.index for link in links if link.index in indexes and not link.allmulti}
        opened = (before & indexes) | closed
        if opened != before:
            write_atomically(self._opened_path, json.dumps(sorted(opened)))
        for index in closed | (before - indexes):
            with contextlib.suppress(NetlinkError):  # the link has gone
                flags = _IFF_ALLMULTI if index in closed else 0
                self._netlink.route.link("set", index=index, flags=flags, change=_IFF_ALLMULTI)
