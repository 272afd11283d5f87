"""docs/limits.md states the product's own limits. Each protocol's tests go past them."""

import functools
import pkgutil
from pathlib import Path

import pytest

from fancastd.config import Config
from fancastd.controller.settings import Settings
from fancastd.kernel.compiler import compile_image

NAMED = {
    "Bytes in a datagram": "fancast.wire.ipv6:MAX_UDP_PAYLOAD",
    "Addresses in a prefix of members": "fancast.endpoint:MAX_PREFIX_SIZE",
    "Entries in a MEADcast list": "fancast.wire.meadcast:MAX_ENTRIES",
    "MEADcast's requests each second": "fancast.meadcast.discovery:REQUESTS_PER_SECOND",
    "Routers named off the path": "fancast.meadcast.options:MAX_NAMED_ROUTERS",
    "Rows in a receivers file": "fancast.receivers:MAX_ROWS",
    "Senders of one user": "fancastd.local:MAX_SENDERS_PER_USER",
    "Members of one sender": "fancastd.local:MAX_MEMBERS",
    "Prefixes in one list": "fancastd.schema:MAX_PREFIXES",
    "Keys": "fancastd.domain.settings:MAX_KEYS",
    "Neighbours, counting each IP version": "fancastd.domain.neighbours:MAX_NEIGHBOURS",
    "Tunnels": "fancastd.domain.settings:MAX_TUNNELS",
    "Prefixes of all tunnels": "fancastd.domain.settings:MAX_TUNNEL_PREFIXES",
    "Ports": "fancastd.edge.settings:MAX_PORTS",
    "Source routers": "fancastd.xcast.settings:MAX_SOURCE_ROUTERS",
    "Channels at a source's router": "fancastd.xcast.registry:MAX_CHANNELS",
    "Routers of one channel": "fancastd.xcast.registry:MAX_ROUTERS",
    "Registrations at a source's router": "fancastd.xcast.registry:MAX_REGISTRATIONS",
    "Routers in the table": "fancastd.source_multicast.settings:MAX_ROUTERS",
    "ACRs": "fancast.wire.source_multicast:MAX_BFR_ID",
    "Sessions in each role": "fancastd.source_multicast.settings:MAX_GROUPS",
    "Pages of 32 receivers on an ACR": "fancastd.source_multicast.acr:MAX_PAGES",
    "Links of one router": "fancastd.ccsm.protocol:MAX_LINKS",
    "Receivers of one group on a router": "fancastd.ccsm.members:MAX_RECEIVERS",
    "Peers": "fancastd.oasis.settings:MAX_PEERS",
    "Locators of all peers": "fancastd.oasis.settings:MAX_LEAVES",
    "Prefix neighbours": "fancastd.oasis.tables:MAX_NEIGHBOURS",
    "Groups with an MFT": "fancastd.oasis.settings:MAX_GROUPS",
    "Prefixes in a packet": "fancast.wire.oasis:MAX_PREFIXES",
    "Relays of one path": "fancastd.oasis.settings:MAX_RELAYS",
    "Routers, and also hosts": "fanlab.topology:MAX_NODES",
    "Links": "fanlab.topology:MAX_LINKS",
    "Nodes on one link": "fanlab.topology:MAX_LAN",
}


@pytest.mark.kernel
def test_the_table_has_the_limits_that_the_code_has():
    value, image = pkgutil.resolve_name, compile_image()
    known = {what: value(name) for what, name in NAMED.items()} | {
        "Entries in an Xcast list, IPv4": value("fancast.wire.xcast:MAX_DESTINATIONS")[4],
        "Entries in an Xcast list, IPv6": value("fancast.wire.xcast:MAX_DESTINATIONS")[6],
        "MiB of receivers, configuration or topology": value("fancast.textfile:MAX_BYTES") >> 20,
        "KiB in a host's request": value("fancastd.controller.gate:MAX_BODY") >> 10,
        "KiB in a router's request": value("fancastd.controller.gate:MAX_ROUTER_BODY") >> 10,
        "Senders whose rates are tracked": image.constant("MAX_SENDERS"),
        "Cached next hops on each CPU": 2 ** image.constant("NEXT_HOP_BITS"),
        "Ports that XDP sends on": image.constant("XDP_SLOTS"),
        "Pairs of source and group whose TTL is kept": image.constant("MAX_FEEDERS"),
        "Shapes of XDP broadcast": image.constant("MAX_SHAPES"),
        "Groups and filtered sources of all ports": image.constant("MAX_CHANNELS"),
    }
    lines = (Path(__file__).parents[2] / "docs/limits.md").read_text().splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:2] == "| "]
    owner = ""
    for of, what, limit, key in rows[1:]:
        owner = of or owner
        defaults = (
            Settings() if owner == "The controller" else Config(interfaces=["*"], protocols=[])
        )
        found = known.pop(what, None) or functools.reduce(
            getattr, key.strip("`").split("."), defaults
        )
        assert limit == f"{found:,}", what
    assert not known
