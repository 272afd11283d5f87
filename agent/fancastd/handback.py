"""Gives the router back to the programs that ran before, when a new release fails to take over."""

import contextlib
from collections.abc import Callable

from fancastd.devices import Devices, is_loop
from fancastd.kernel import syscall
from fancastd.kernel.hooks import HookError, Xdp, tc_hook
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.objects import Objects
from fancastd.policy import Policy
from fancastd.state import State


def remember(netlink: Netlink, state: State, old: Objects | None) -> Callable[[], None]:
    """Notes how things stand, and returns the function that makes them so again.

    The new release has maps of its own, so only the hooks and the devices need putting back.
    `old` is None if nothing ran before.
    """
    before = netlink.links()
    ports = state.read_status().get("interfaces", ()) if old else ()
    served = {port["name"] for port in ports if port["ingress"] != "off"}
    programs = dict(old.programs) if old else {}
    by_id = {syscall.program_info(fd).id: fd for fd in programs.values()}
    on_xdp = {link.index: by_id.get(link.xdp_program) for link in before}

    def restore_hooks(link: Link) -> None:
        name = "fancast_tc_bare" if link.bare else "fancast_tc"
        on_tc = programs.get(name) if link.name in served else None
        for hook, program in ((tc_hook(netlink), on_tc), (Xdp(netlink), on_xdp.get(link.index))):
            with contextlib.suppress(HookError):  # the link has gone
                if program is None:
                    hook.detach(link)
                else:
                    hook.attach(link, program)

    def restore() -> None:
        links, devices = netlink.links(), Devices(netlink, state.directory)
        for link in links:
            if not is_loop(link):
                restore_hooks(link)
        if old and any(map(is_loop, before)):
            Policy(old).set_loop(devices.ensure_loop(links))
            devices.attach_loop(programs["fancast_tc_loop"])
        else:
            devices.remove_loop(links)
        devices.hear_all_groups(netlink.links(), [link.index for link in before if link.allmulti])

    return restore
