"""The testbed for source-multicast. The tests play the sender, and the other routers.

The links to a and b are the core. The router has BFR-id 1, and the receivers behind c and s.
"""

import itertools
import struct
from ipaddress import ip_address

from fanlab.waiting import wait_until
from support import spec, sspec, xbed
from support.capture import is_icmp
from support.spec import packed
from support.xbed import IPV4, IPV6

SENDER, ROUTER = IPV6.sender, IPV6.router
NONCE, MARK = 0x1111_2222_3333_4444, 0x5555_6666_7777_8888
BEHIND = {
    "a": range(2, 64),
    "b": range(64, 121),
    "tunnel": range(121, 124),
    "c": range(124, 126),  # a plain router
    "nowhere": [126],  # and no router has 127
}
BFRS = {n: IPV6.at(network, 0x1000 + n)[0] for network, ids in BEHIND.items() for n in ids}
FAR_SCR, FAR_SENDER = BFRS[2], IPV6.at("a", 0x5E)[0]
_identifiers = itertools.count(int(ip_address("200:0:1:fa0:138c::")))


def new_identifier():
    return str(ip_address(next(_identifiers)))


def fields(source_multicast=(), **agent):
    prefixes = {1: ["c", "back"], 2: ["a"], 64: ["b"]}
    routers = [
        {
            "address": address,
            "bfr_id": number,
            "prefixes": [f.prefix(n) for n in prefixes.get(number, ()) for f in (IPV4, IPV6)],
        }
        for number, address in ({1: ROUTER} | BFRS).items()
    ]
    section = {"routers": routers} | dict(source_multicast)
    agent |= {"source_multicast": section, "domain": {"core": ["to-a", "to-b"]}}
    return xbed.fields(**agent) | {"protocol": "source-multicast"}


def listed(addresses, ports=5004):
    """One block's type and SIDs."""
    kind = sspec.IPV4 if ip_address(addresses[0]).version == 4 else sspec.IPV6
    return kind, sspec.block(kind, addresses, ports)


def request(identifier, operation, serial, addresses, ports=5004, nonce=NONCE, origin=IPV4.sender):
    """The SIDs of a sender's operation."""
    kind, block = listed(addresses, ports) if addresses else (0, b"")
    header = sspec.al_header(kind, bool(addresses), len(addresses), origin=origin)
    return sspec.ms_header(operation, serial, nonce), packed(identifier), header, block


def fields_of(sid):
    """Of an MS.Header: operation, SEQ, status, serial, MTU and mark."""
    return struct.unpack("!x3BHHQ", sid)


class SmBed(xbed.XcastBed):
    roles = 16

    def exchange(self, host, packet, outcome="accepted", answers=None):
        """Sends an operation. Returns the packet that each of some hosts gets for it."""
        for capture in self.captures.values():
            capture.clear()
        self.tell(host, packet, outcome)

        def found():
            got = {
                name: [p for p in c.read() if not is_icmp(p)] for name, c in self.captures.items()
            }
            return {name: packets for name, packets in got.items() if packets}

        wait_until(lambda: set(found()) >= set(answers or ""), f"packets at {answers}", 5)
        assert {name: len(packets) for name, packets in found().items()} == dict.fromkeys(
            answers or "", 1
        )
        return {name: packets[0] for name, packets in found().items()}

    def ask(self, *operation, outcome="accepted", answers="s", source=SENDER, **more):
        packet = sspec.alone(source, ROUTER, *request(*operation, **more))
        return self.exchange("s", packet, outcome, answers)

    def acknowledgement(self, bfr_id, operation, key=None, **changes):
        """An ACR's answer to an operation that reached it."""
        _, ms_header, identifier, al_header, *_ = sspec.sids_of(operation)
        _, seq, _, serial, _, mark = fields_of(ms_header)
        total, end = struct.unpack_from("!II", al_header, 4)
        header = {"serial": serial, "mark": mark, "seq": seq, "mtu": 1500} | changes
        sids = (sspec.ms_header(sspec.ACK, **header), identifier, sspec.bit_string(bfr_id))
        sids += (sspec.al_header(0, 0, total, end, "0.0.0.7"),)
        return sspec.signed(key or self.key, BFRS[bfr_id], ROUTER, *sids)

    def order(self, identifier, operation, serial, addresses, ports=5004, **more):
        """An operation from the SCR behind a, for this router."""
        scr, mark = more.get("scr", FAR_SCR), more.get("mark", MARK)
        kind, block = listed(addresses, ports)
        adds = operation != sspec.DELETION
        status = sspec.APPENDED if operation == sspec.NOTIFICATION else 0
        sids = (
            sspec.ms_header(operation, serial, mark, status=status),
            packed(identifier),
            sspec.al_header(kind, 2 + adds, len(addresses), origin=IPV4.at("a", 94)[0]),
            block + (sspec.results(*[1] * len(addresses)) if adds else b""),
            sspec.sender_block(more.get("sender", FAR_SENDER)),
        )
        key, route = more.get("key", self.key), more.get("route", [1])
        return sspec.signed(key, scr, identifier, *sids, route=route)

    def as_acr(self, addresses, ports=5004):
        """A new session from behind a, with these receivers here."""
        identifier = new_identifier()
        for serial, at in enumerate(range(0, len(addresses), 32), start=1):
            operation = sspec.ADDITION if at else sspec.NOTIFICATION
            own = ports[at : at + 32] if isinstance(ports, list) else ports
            order = self.order(identifier, operation, serial, addresses[at : at + 32], own)
            self.exchange("a", order, answers="a")
        return identifier

    def as_scr(self, family=IPV6):
        """A new session from s, with a receiver here and at the ACRs 2 and 64."""
        identifier = new_identifier()
        to = [*family.at("a", 1), *family.at("b", 1), *family.at("c", 1)]
        asked = self.ask(identifier, sspec.NOTIFICATION, 1, to, answers="ab")
        self.exchange("a", self.acknowledgement(2, asked["a"]))
        self.exchange("b", self.acknowledgement(64, asked["b"]), answers="s")
        return identifier

    def tuples(self, role):
        return {entry["identifier"]: entry for entry in self.report()["source_multicast"][role]}


def copy(source, to, payload, port=5004, hop_limit=63, **more):
    return spec.ip(source, to, 17, spec.udp(source, to, port, payload), hop_limit, **more)
