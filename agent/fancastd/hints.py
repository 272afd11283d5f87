"""Turns the counts of refusals into advice: what has gone wrong, and which setting cures it."""

from collections.abc import Iterator
from typing import Any

from fancastd.kernel import machine

_PACKETS = {
    "hop_limit": "a TTL has run out on the way: it must exceed the hops, or routes loop",
    "reverse_path": "a sender is not where the routes say: see allow.reverse_path",
    "sender_denied": "a sender was refused: see allow.senders",
    "receiver_denied": "a receiver was refused: see allow.receivers and allow.routers",
    "ipsec_required": "a packet came in clear where an inbound IPsec policy demands protection: "
    "compare 'ip xfrm policy' here and where it came from",
    "rate_limited": "a sender is over its limit: raise limits.copies_per_second",
    "forwarding_off": "forwarding was off for a packet: 'fancastd check' gives the sysctl to set",
    "core_on_access": "another router's packet came in outside the core: see domain.core",
    "not_a_source": "a host sends to a CCSM group: it must first join as a source, with "
    "'fancast ccsm join', or else ccsm.groups must leave that group out",
    "unknown_session": "packets came for a session or tree that this router lacks: "
    "if that goes on, see that its agent runs and hears the other routers",
    "too_big": "a packet was too big and could not be cut: send smaller ones, or see domain.mtu",
    "queue_full": "the agent was not taking its messages: see that it runs, and has CPU time",
}
# Where a counter has another cause, or another cure, in one protocol.
_PACKETS_OF = {
    "edge": {
        "hop_limit": "a source's multicast TTL is 1, the default: it must exceed the hops, "
        "or else name its group in edge.keep_ttl",
        "sender_denied": "a multicast source was refused: add its address to allow.senders",
        "reverse_path": "a multicast source is not where the routes say, or is outside its "
        "interface's subnets: see allow.reverse_path and edge.proxied",
    },
    "control": {
        "rate_limited": "an interface has too many messages: raise limits.messages_per_second",
    },
    "source_multicast": {
        "sender_denied": "a sender was refused: see allow.senders, and that this router is in "
        "source_multicast.routers",
        "rate_limited": "a sender is over a limit: raise limits.copies_per_second, "
        "or for its operations, limits.messages_per_second",
    },
}
_COPIES = {
    "denied": "a copy's destination was refused: see allow.receivers and allow.routers",
    "policy_denied": "an IPsec policy or a routing rule covers a copy that the kernel cannot be "
    "given: send to that receiver by unicast, or narrow 'ip xfrm policy' or 'ip rule'",
    "no_route": "a copy had no route: add one to its receiver or to the next router",
    "too_big": "a copy exceeded its link's MTU: send smaller datagrams, or lower domain.mtu",
    "unknown_router": "a packet named an unknown router: give all routers the same "
    "source_multicast.routers or oasis.peers",
    "dead_end": "a copy found no way around a failed router: mend the link, or add one",
    "not_coded": "the agent fell behind with redundancy: give it CPU time, or see oasis.paths",
    "rate_limited": _PACKETS["rate_limited"],
    "reflection_limited": "copies back to the sender's side are over their limit: "
    "raise limits.reflections_per_second",
    "reply_limited": "replies to senders are over their limit: raise limits.replies_per_second",
    "send_failed": "a device refused copies: its link or its queue is full, so pace the sender",
    "driver_refused": 'a burst overflowed a driver\'s XDP ring: set datapath = "tc"',
}
_MESSAGES = {
    "stale": "a message's time was wrong: the routers' clocks must agree within 30 s",
    "send_failed": "the agent could not send a message: see the routes to the other routers, "
    "and that this router's address is on an interface",
    "off_link": "a join or a query came from outside its link: see the interface's subnets, "
    "and edge.proxied",
    "group_denied": "a group was refused: see edge.groups, ccsm.groups and oasis.groups",
    "source_required": "a host joined a source-specific group and named no source: "
    "have it use IGMPv3 or MLDv2, or allow that with edge.any_source",
    "group_limit": "an interface has too many groups: raise edge.groups_per_port",
    "source_limit": "an interface has too many sources: raise edge.sources_per_port",
    "router_denied": "another router was refused: add it to allow.routers, "
    "or to source_multicast.routers or oasis.peers",
    "sender_denied": _PACKETS["sender_denied"],
    "receiver_denied": "a receiver was refused: see allow.receivers",
    "unknown_session": _PACKETS["unknown_session"],
    "not_registered": "the controller refused a CCSM member: give it a valid token",
    "no_mmc": "no controller was reached for a CCSM group: see ccsm.mmcs and the agent's log",
    "table_full": "a table is full: see source_multicast.groups and receivers_per_group, "
    "oasis.max_groups, ccsm.members_per_port, and the fixed sizes in docs/limits.md",
}


def hints(status: dict[str, Any]) -> list[str]:
    """`status` is the report of `fancastd show`."""
    packets = [
        _PACKETS_OF.get(row["protocol"].replace("-", "_"), {}).get(row["outcome"])
        or _PACKETS.get(row["outcome"])
        for row in status["packets"]
    ]
    copies = [_COPIES.get(row["outcome"]) for row in status["copies"]]
    messages = [_MESSAGES.get(row["outcome"]) for row in status["messages"]]
    found = (*packets, *copies, *_signatures(status), *messages, *_links(status), *_proxy(status))
    return list(dict.fromkeys(filter(None, found)))


def _signatures(status: dict[str, Any]) -> Iterator[str]:
    unverified = status["unverified"]
    translated = [pair["source"] for pair in unverified if pair["translated"]]
    if translated:
        yield (
            f"NAT has changed the addresses of messages from {', '.join(dict.fromkeys(translated))}"
            ": routers must reach each other with no NAT between them, as through WireGuard"
        )
    is_counted = any(row["outcome"] == "bad_signature" for row in status["messages"])
    if is_counted and not 0 < len(translated) == len(unverified):
        yield "a message was signed with another key: compare domain.key_file"
    for tunnel in status.get("tunnels", ()):
        if not tunnel["up"] and tunnel["to"] not in translated:
            yield (
                f"the tunnel to {tunnel['to']} gets no answer: see 'fancastd show' there, "
                "and that no firewall or NAT is between the two"
            )


def _links(status: dict[str, Any]) -> Iterator[str]:
    strict = [p["name"] for p in status.get("interfaces", ()) if machine.rp_filter(p["name"]) == 1]
    if strict and (drops := machine.rp_filter_drops()):
        yield (
            f"rp_filter is strict on {', '.join(strict)}, and has dropped {drops:,} packets of any "
            "kind: if routes are asymmetric, sysctl -w net.ipv4.conf.all.rp_filter=2"
        )
    for link in status.get("edge", ()):
        if link["older_querier"]:
            key = f"edge.{link['protocol']}_version"
            yield f"{link['interface']} has an older querier: set {key} to match it"


def _proxy(status: dict[str, Any]) -> Iterator[str]:
    for link in status.get("edge", ()) if status.get("querier_forwards") else ():
        if not link["designated"]:
            name = link["interface"]
            yield (
                f"{link['querier']} is the {link['protocol'].upper()} querier on {name}, so this "
                "router does not forward there: if that is a switch and not another proxy, set "
                f'edge.always_forward = ["{name}"]'
            )
    for host in status.get("upstream", ()):
        if host["groups"] and host["address"] in ("0.0.0.0", "::"):
            needed = "an IPv4" if host["protocol"] == "igmp" else "a link-local IPv6"
            yield (
                f"joins leave {host['interface']} from {host['address']}: if the provider ignores "
                f"them, give it {needed} address"
            )
