"""The part of a topology that one machine of several runs: a router, and its hosts."""

import contextlib

from fancast.errors import FancastError, InputError
from fancastd.kernel.netlink import Netlink
from fanlab.topology import Topology


class Part:
    def __init__(self, topology: Topology, router: str) -> None:
        if router not in topology.routers:
            raise InputError(f"--only: {router!r} is not among the routers")
        if topology.protocol == "ccsm":
            raise InputError("--only cannot hand CCSM's credentials to other machines")
        self.router = router
        self.nodes = {router}
        self.nics: dict[int, str] = {}  # by link number, for those that reach other machines
        with contextlib.closing(Netlink()) as netlink:
            names = {link.mac: link.name for link in netlink.links()}
        for number, link in enumerate(topology.links):
            routers = [name for name in link if name in topology.routers]
            if routers[:1] == [router]:
                self.nodes |= set(link) - set(routers)
            if router in routers and len(routers) > 1:
                mac = nic_address(number, topology.routers.index(router))
                if topology.medium(link) != "veth":
                    raise InputError(f"media: {' - '.join(link)} would be two machines' NICs")
                if mac not in names:
                    where = f"the link {' - '.join(link)}"
                    raise FancastError(
                        f"{where} needs an interface with the address {mac.hex(':')}"
                    )
                self.nics[number] = names[mac]


def nic_address(link: int, router: int) -> bytes:
    """Both count from 0. The Vagrantfile gives its NICs the same."""
    return b"\x02\xfc" + (link + 1).to_bytes(2) + (router + 1).to_bytes(2)
