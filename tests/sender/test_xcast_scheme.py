"""The Xcast sender's logic, with the time and the network's answers given to it."""

import re
import struct
from ipaddress import ip_address

import pytest

from fancast import Endpoint, InputError, Sender, xcast
from fancast.scheme import Host, Incoming, NextHop
from fancast.wire.xcast import Header
from support import spec, xspec

PORT = 4000


class Rig:
    """Hosts 1 to 99 lie behind one gateway, 100 to 199 behind another, and the rest on-link."""

    def __init__(self, version, **options):
        self.version, self.now, self.mtu = version, 0.0, 1500
        self.base = ip_address("10.1.0.0" if version == 4 else "2001:db8:1::")
        self.source, self.name = self.base + 1000, self.base + 2000
        self.gateways = [self.base + 1001, self.base + 1002, None]
        self.capable = {self.gateways[0]}
        self.probes, self.refused = [], set()
        self.scheme = xcast.create(Host(PORT, None, next_hop=self.next_hop), options)
        self.offset, self.protocol = (20, 253) if version == 4 else (40, 43)

    def next_hop(self, address):
        return NextHop(
            self.source, self.mtu, self.gateways[min(2, (int(address) - int(self.base)) // 100)]
        )

    def add(self, *numbers, port=5004):
        for number in numbers:
            self.scheme.add(Endpoint(self.base + number, port), self.now)

    def run(self, seconds):
        end = self.now + seconds
        while (due := self.scheme.deadline()) is not None and due <= end:
            self.now = max(self.now, due)
            for to, packet in self.scheme.poll(self.now):
                if to in self.capable:
                    tunnel = self.offset * (spec.destination_of(packet) == to)
                    self.answer(Header.unpack(packet[self.offset + tunnel :], self.version), packet)
        self.now = end

    def answer(self, header, packet):
        if header.addresses == (self.source,):
            self.notify([self.source], "0", channel=header.channel)
            return
        self.probes.append((header.addresses, len(packet)))
        marks = "".join("01"[address in self.refused] for address in header.addresses)
        if "1" in marks:
            self.notify(header.addresses, marks, channel=header.channel)

    def notify(self, addresses, marks, **fields):
        packet = xspec.notice(
            str(self.name), str(self.source), list(map(str, addresses)), b"", marks, **fields
        )
        self.scheme.receive(Incoming(self.protocol, self.name, packet[self.offset :]), self.now)

    def layout(self, size=100):
        """The hosts of each list, and those that get unicast."""

        def numbers(members):
            return [int(member.address) - int(self.base) for member in members]

        layout = self.scheme.layout(size)
        return [numbers(shared.members) for shared in layout.shared], sorted(
            numbers(layout.unicast)
        )

    def channel(self):
        packet = self.scheme.layout(0).shared[0].template.fill(b"", 0)
        return Header.unpack(packet[self.offset :], self.version).channel


def ready(version, *hosts, **options):
    rig = Rig(version, **options)
    rig.add(*hosts)
    rig.run(2)
    assert rig.scheme.ready()
    return rig


def test_members_get_unicast_until_their_next_hop_has_answered(version):
    rig = Rig(version)
    rig.add(3, 1, 2, 101, 102, 201, 202)
    assert rig.layout() == ([], [1, 2, 3, 101, 102, 201, 202])
    rig.run(1)
    assert not rig.scheme.ready()  # the plain router has three chances
    rig.run(1)
    assert rig.scheme.ready()
    assert rig.layout() == ([[1, 2, 3]], [101, 102, 201, 202])
    assert [(b.router, len(b.receivers)) for b in rig.scheme.tree().branches] == [(rig.name, 3)]


@pytest.mark.parametrize("anonymous", [False, True])
def test_the_packet_is_the_rfcs_and_lists_ports_only_if_they_differ(version, anonymous):
    rig = ready(version, 1, 2, anonymous=anonymous)
    for hosts, ports in (([1, 2], None), ([1, 2, 3], [5004, 5004, 9])):
        (shared,) = rig.scheme.layout(0).shared
        to = [str(rig.base + number) for number in hosts]
        fields = {"ports": ports, "channel": rig.channel(), "flags": xspec.A * anonymous}
        assert shared.template.fill(b"", 0) == xspec.xcast(str(rig.source), to, b"", **fields)
        assert shared.destination == rig.gateways[0]
        if not ports:
            rig.add(3, port=9)
            rig.run(1)


def test_a_list_of_one_is_unicast(version):
    assert ready(version, 1, 2, 3, 4, 5, policy=2).layout() == ([[1, 2], [3, 4]], [5])


def test_lists_shrink_with_the_path_mtu_and_are_never_too_big(version):
    rig = ready(version, *range(1, 91), policy="most-that-fits")
    for rig.mtu in (1500, 1280):
        rig.run(3)
        for size in range(0, 1500, 7):
            layout = rig.scheme.layout(size)
            assert all(len(s.template.fill(bytes(size), 0)) <= rig.mtu for s in layout.shared)
            served = [m for shared in layout.shared for m in shared.members] + layout.unicast
            assert len(served) == len(set(served)) == 90


def test_a_router_that_falls_silent_is_dropped_at_the_first_miss_and_found_again(version):
    rig = ready(version, 1, 2)
    rig.capable.clear()
    rig.run(1.5)
    assert rig.layout() == ([], [1, 2])
    rig.run(10)
    rig.capable.add(rig.gateways[0])
    rig.run(2)
    assert rig.layout() == ([[1, 2]], [])


def test_a_changed_route_is_followed(version):
    rig = ready(version, 1, 2, 101, 102)
    rig.gateways.insert(0, rig.gateways.pop(1))
    rig.run(4)
    assert rig.layout() == ([[101, 102]], [1, 2])


def test_a_host_joins_a_list_only_after_a_full_size_probe_that_drew_no_notice(version):
    rig = Rig(version)
    rig.refused.add(rig.base + 2)
    rig.add(1, 2, 3)
    rig.run(0.4)
    assert rig.probes == [((rig.base + 1, rig.base + 2, rig.base + 3), 1500)]
    assert (rig.scheme.ready(), rig.layout()) == (False, ([], [1, 2, 3]))
    for _ in range(200):
        rig.run(0.2)
        assert rig.layout() == ([[1, 3]], [2])
    assert 3 <= len(rig.probes) <= 6
    rig.refused.clear()
    rig.run(70)
    assert rig.layout() == ([[1, 2, 3]], [])


def test_a_host_that_leaves_on_trial_stays_away(version):
    rig = ready(version, 1, 2)
    for wait in (None, 0.1):
        rig.add(3)
        if wait:
            rig.run(wait)
        rig.scheme.remove(Endpoint(rig.base + 3, 5004), rig.now)
        rig.run(3)
        assert rig.layout() == ([[1, 2]], [])


def test_a_notice_moves_its_hosts_to_unicast_for_longer_each_time(version):
    rig = ready(version, 1, 2, 3)
    for seconds in (2, 4, 8):
        rig.notify([rig.base + 1, rig.base + 2], "01", channel=rig.channel())
        rig.run(seconds - 0.1)
        assert rig.layout() == ([[1, 3]], [2])
        rig.run(2.7)
        assert rig.layout() == ([[1, 2, 3]], [])


def test_a_notice_of_an_mtu_holds_for_ten_minutes(version):
    rig = ready(version, 1, 2, 3, 4)
    rig.notify([rig.base + 1, rig.base + 2], "11", channel=rig.channel(), mtu=1280, ports=[1, 2])
    rig.run(590)
    assert (rig.layout(1000)[0], rig.layout(1300)) == ([[3, 4], [1, 2]], ([[3, 4]], []))
    assert [each.mtu for each in rig.scheme.layout(1300).fragmented] == [1280, 1280]
    rig.run(15)
    assert rig.layout(1300) == ([[1, 2, 3, 4]], [])


def test_an_error_about_a_unicast_copy_lowers_its_hosts_mtu(version):
    rig = ready(version, 1, 2, 3)
    for port, expected in ((PORT + 1, [[1, 2, 3]]), (PORT, [[2, 3]])):
        quoted = xspec.udp(str(rig.source), str(rig.base + 1), 5004, b"", port)
        start = (3, 4, 0, 1280) if version == 4 else (2, 0, 0, 1280)
        error = Incoming(1 if version == 4 else 58, rig.name, struct.pack("!BBHI", *start) + quoted)
        rig.scheme.receive(error, rig.now)
        assert rig.layout(1300)[0] == expected


def test_a_notice_without_the_channel_changes_nothing(version):
    rig = ready(version, 1, 2, 101, 102)
    rig.notify([rig.base + 1], "1", channel=rig.channel() ^ 1)
    rig.notify([rig.source], "0", channel=1)
    rig.scheme.receive(Incoming(rig.protocol, rig.name, b"\0" * 9), rig.now)
    assert rig.layout() == ([[1, 2]], [101, 102])


def test_a_tunnel_is_used_only_behind_a_plain_next_hop(version):
    far_end = ip_address("10.9.9.9" if version == 4 else "2001:db8:9::9")
    rig = Rig(version, tunnel_to=str(far_end))
    rig.capable.add(far_end)
    rig.add(1, 2, 101, 102)
    rig.run(2)
    direct, tunnelled = rig.scheme.layout(0).shared
    assert (direct.destination, tunnelled.destination) == (rig.gateways[0], far_end)
    to = [str(rig.base + 101), str(rig.base + 102)]
    inner = xspec.xcast(str(rig.source), to, b"", channel=rig.channel())
    assert tunnelled.template.fill(b"", 0) == xspec.tunnelled(str(rig.source), str(far_end), inner)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "fast"}, "unknown policy 'fast': choose from fewest-packets, lowest-delay, "),
        ({"policy": 128}, "unknown policy 128: choose from "),
        ({"policy": True}, "unknown policy True"),
        ({"anonymous": 1}, "anonymous must be True or False, not 1"),
        ({"max_entries": 5}, "unknown option 'max_entries': choose from anonymous, "),
        ({"tunnel_to": ["10.0.0.1", "10.0.0.2"]}, "one per IP version"),
        ({"tunnel_to": 5}, "5 is not an address or a host name"),
        (
            {"ipv4_group": "239.1.1.1"},
            "ipv4_group must be a link-local IPv4 group, not '239.1.1.1'",
        ),
        ({"ip_protocol": 6}, "ip_protocol must be from 148 to 254, not 6"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Sender("xcast", **options)
