"""`fancastd detach`: leaves the router as if fancast had never run."""

import contextlib

from fancast.errors import FancastError
from fancastd.devices import Devices, is_loop
from fancastd.kernel.hooks import HookError, Xdp, tc_hook
from fancastd.kernel.netlink import Netlink
from fancastd.state import State


def detach(state: State) -> list[str]:
    """Returns the interfaces that had a program of ours. Works with the state lost or damaged."""
    detached = []
    with state.locked(), contextlib.closing(Netlink()) as netlink:
        hooks = (Xdp(netlink), tc_hook(netlink), tc_hook(netlink, egress=True))
        devices = Devices(netlink, state.directory)
        links = netlink.links()
        for link in (link for link in links if not is_loop(link)):
            try:
                removed = [hook.detach(link) for hook in hooks]
            except HookError as error:
                raise FancastError(f"{link.name}: {error}") from None
            if any(removed):
                detached.append(link.name)
        devices.remove_loop(links)
        devices.hear_all_groups(links, ())
        state.remove()
    return detached
