"""The testbed for CCSM. The tests write the entries, and play the other routers."""

import itertools
import socket
import struct
from ipaddress import ip_address

from fancastd.ccsm.members import Place
from fancastd.ccsm.tables import Tables
from support import spec, xbed, xspec
from support.xbed import IPV6

ROUTER, ORIGIN = IPV6.router, IPV6.at("a", 0x999)[0]
A, B, FAR = IPV6.host("a"), IPV6.host("b"), IPV6.tunnel_end
UP = 1
_numbers = itertools.count(1)


def fields(**agent):
    sections = {"domain": {"core": ["to-a", "to-b", "to-c"]}, "edge": {"interfaces": ["to-s"]}}
    return xbed.fields(protocols=["ccsm"], **sections, **agent)


class CcsmBed(xbed.XcastBed):
    roles = 64

    def __init__(self, lab, datapath):
        super().__init__(lab, datapath)
        self.tables = Tables(self.generation.objects)
        with lab.inside("r"):
            self.edge_port = socket.if_nametoindex("to-s")

    def tree(self, parent, *children):
        mgi = next(_numbers)
        self.tables.write_entry(f"tree/{mgi:016x}", {"parent": parent, "children": children})
        return mgi

    def members(self, group, sources=(), macs=()):
        here = [Place(ip_address(aid), self.edge_port, self.captures["s"].mac) for aid in sources]
        self.tables.write_members(
            ip_address(group), here, [Place(None, self.edge_port, mac) for mac in macs]
        )

    def frames(self, packet, count):
        """The Ethernet destinations and the packets that s's link gets."""
        self.inject(packet, count, host="a")
        return sorted((frame[:6], frame[14:]) for frame in self.captures["s"].frames)


def native(family, group, source=None, **fields):
    return xspec.udp(source or family.at("a", 9)[0], group, 5004, b"hello", **fields)


INNER = native(IPV6, IPV6.group)


def ccsm(mgi, inner=INNER, to=ROUTER, flags=0, origin=ORIGIN, **fields):
    header = struct.pack("!6B2xQ", 4 if inner[0] >> 4 == 4 else 41, 1, 254, 1, 0x30, flags, mgi)
    return spec.ip(origin, to, 43, header + inner, **fields)
