"""Examines the machine for what would keep a configuration from working. Changes nothing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from fancast.errors import FancastError
from fancastd import privileges
from fancastd.config import Config
from fancastd.kernel import compiler, machine
from fancastd.kernel.netlink import Link, Netlink, XdpFeature
from fancastd.ports import obstacle, xdp_obstacle
from fancastd.sysctls import sysctl_faults


class Finding(NamedTuple):
    """With a `note` it works, but more slowly than it could."""

    subject: str
    verdict: Literal["ok", "note", "fault"]
    text: str


def examine(config: Config) -> list[Finding]:
    found = [
        _attempt("kernel", machine.require_kernel),
        _attempt("bcc", compiler.require_tools),
        _attempt("privileges", lambda: privileges.require(privileges.to_start(config))),
    ]
    with contextlib.closing(Netlink()) as netlink:
        links, features = netlink.links(), netlink.xdp_features()
    for link in links:
        if config.names(link.name) and not link.loopback:
            own = None if features is None else features.get(link.index, XdpFeature(0))
            found += _port(config, link, links, own)
    return found


def _attempt(subject: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, "ok", check())
    except FancastError as error:
        return Finding(subject, "fault", str(error))


def _port(
    config: Config, link: Link, links: list[Link], features: XdpFeature | None
) -> Iterator[Finding]:
    if reason := obstacle(link, links):
        yield Finding(link.name, "fault", reason)
        return
    if not link.up:
        yield Finding(link.name, "fault", f"the link is down: ip link set {link.name} up")
    yield from (Finding(link.name, "fault", text) for text in sysctl_faults(config, link.name))
    if config.datapath == "tc":
        yield Finding(link.name, "ok", "TC serves it")
    elif reason := xdp_obstacle(link, links) or _lack(link, features):
        yield Finding(link.name, "note", reason)
    else:
        yield Finding(link.name, "ok", "XDP serves it")


def _lack(link: Link, features: XdpFeature | None) -> str | None:
    if features is None:
        return "this kernel cannot say if it has XDP: see 'fancastd show' once the agent runs"
    if XdpFeature.REDIRECT not in features:
        return "its driver has no XDP, so TC serves it"
    if XdpFeature.TRANSMIT in features:
        return None
    if link.kind == "veth":
        return "TC sends on it, unless its peer has GRO: ethtool -K PEER gro on"
    return "TC sends on it, unless its driver takes XDP frames once a program is attached"
