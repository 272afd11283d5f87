"""Decides what XDP may do on a port, from its driver, its MTU and its qdiscs.

Each function returns the reason why TC must serve instead, or None. docs/drivers.md explains them.
"""

from fancastd.config import Config
from fancastd.kernel.hooks import ONE_BUFFER_MTU, has_egress_filters
from fancastd.kernel.netlink import Link, Netlink, XdpFeature

# XDP frames bypass the qdiscs, which matters only where an operator chose one. The last two are
# no queues, but places for filters.
_DEFAULT_QDISCS = ("noop", "noqueue", "mq", "pfifo_fast", "fq_codel", "fq", "ingress", "clsact")


def datapath_obstacle(config: Config) -> str | None:
    """Nothing can tell in advance whether a burst will fit a driver's ring, so XDP is opt-in."""
    if config.datapath == "auto":
        return 'datapath "auto" uses TC, since XDP can lose bursts: "xdp" opts in'
    return 'datapath is "tc"' if config.datapath == "tc" else None


class Drivers:
    """The drivers, qdiscs and egress filters as they are at one moment."""

    def __init__(self, netlink: Netlink) -> None:
        self._netlink = netlink
        self._qdiscs = netlink.qdiscs()
        self.read_features()

    def read_features(self) -> None:
        self._features = self._netlink.xdp_features()  # None before Linux 6.3

    def ingress_obstacle(self, link: Link) -> str | None:
        """Attaching would succeed in some of these cases, and the driver would then drop frames."""
        if self._has(link, XdpFeature.REDIRECT) is False:
            return "its driver has no XDP that can redirect frames"
        return self._jumbo_obstacle(link)

    def egress_obstacle(self, link: Link, *, is_attached: bool) -> str | None:
        """Many drivers send XDP frames only while they have an XDP program attached."""
        if bypassed := self._bypassed(link):
            return bypassed
        transmits = self._has(link, XdpFeature.TRANSMIT)
        if transmits is None and not is_attached:
            return "this kernel cannot say if it takes XDP frames"
        if transmits is False:
            fix = ": switch GRO on at its peer" if link.kind == "veth" else ""
            return f"it does not take XDP frames{fix}"
        return None

    def forecast(self, link: Link) -> str | None:
        """What may keep XDP from a port in either direction, as far as shows before attaching."""
        if self._has(link, XdpFeature.REDIRECT) is False:
            return "its driver has no XDP, so TC serves it"
        if reason := self._jumbo_obstacle(link) or self._bypassed(link):
            return reason
        transmits = self._has(link, XdpFeature.TRANSMIT)
        if transmits is None:
            return "this kernel cannot say if it has XDP: see 'fancastd show' once the agent runs"
        if transmits:
            return None
        if link.kind == "veth":
            return "TC sends on it, unless its peer has GRO: ethtool -K PEER gro on"
        return "TC sends on it, unless its driver takes XDP frames once a program is attached"

    def _jumbo_obstacle(self, link: Link) -> str | None:
        # veth has had multi-buffer XDP for longer than the kernel has been able to say so.
        takes_jumbo = link.kind == "veth" or self._has(link, XdpFeature.MULTI_BUFFER)
        if link.mtu <= ONE_BUFFER_MTU or takes_jumbo:
            return None
        return f"its driver may drop jumbo frames on XDP, which needs MTU {ONE_BUFFER_MTU} or less"

    def _bypassed(self, link: Link) -> str | None:
        qdiscs = [qdisc for qdisc in self._qdiscs if qdisc.ifindex == link.index]
        for qdisc in qdiscs:
            if qdisc.kind not in _DEFAULT_QDISCS or qdisc.has_maxrate:
                return f"XDP would bypass its {qdisc.kind} qdisc"
        has_clsact = any(qdisc.kind == "clsact" for qdisc in qdiscs)
        if has_egress_filters(self._netlink, link, has_clsact=has_clsact):
            return "XDP would bypass its egress filters"
        return None

    def _has(self, link: Link, feature: XdpFeature) -> bool | None:
        """None if the kernel cannot say."""
        if self._features is None:
            return None
        return feature in self._features.get(link.index, XdpFeature(0))
