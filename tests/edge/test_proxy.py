"""What a proxy with the documented file forwards, and what it keeps back."""

import contextlib
import itertools
import socket
from ipaddress import ip_address

import pytest

from fanlab.waiting import wait_until
from support import multicast, routers, spec, xspec
from support.capture import Capture, is_data
from support.home import (
    ADDRESSES,
    HEAD_END,
    WAN,
    WAN_MAC,
    fragments,
    frame,
    records,
)
from support.multicast import PORT
from support.spec import BROADCAST_MAC, PRIORITY_TAG
from support.xspec import TO_EX

pytestmark = pytest.mark.kernel

SSDP = {4: "239.255.255.250", 6: "ff05::c"}
CHANNELS = {4: "233.252.0.0", 6: "ff1e::db8:0"}
CHANNEL_RANGES = ["233.252.0.0/24", "ff1e::db8:0/112"]
PAYLOAD = bytes(range(200))
ALERT = bytes.fromhex("94040000")
_numbers = itertools.count(1)


@pytest.fixture
def group(version):
    return str(ip_address(CHANNELS[version]) + next(_numbers))


@pytest.fixture
def lan(home):
    """The box's end of lan0."""
    capture = Capture(home, "box")
    with contextlib.closing(capture.socket):
        yield capture


def datagram(source, group, payload=PAYLOAD, **fields):
    return xspec.udp(source, group, PORT, payload, **fields)


def from_provider(home, source, group, **fields):
    return home.outcome(lambda: home.send(frame(datagram(source, group, **fields)), ["proxy"]))


def sent_upstream(home):
    return [packet for packet in home.wires["proxy"].read() if is_data(packet)]


def with_options(source, group, payload=PAYLOAD):
    """IPv4's Router Alert, or a Hop-by-Hop header of padding."""
    udp = spec.udp(source, group, PORT, payload)
    if ip_address(source).version == 4:
        return spec.ipv4(source, group, 17, udp, options=ALERT)
    return spec.ipv6(source, group, 0, bytes([17, 0, 1, 4, 0, 0, 0, 0]) + udp)


def behind_destination_options(source, group):
    udp = spec.udp(source, group, PORT, PAYLOAD)
    return [frame(spec.ipv6(source, group, 60, bytes([17, 0, 1, 4, 0, 0, 0, 0]) + udp))]


def framed(**how):
    return lambda source, group: [frame(datagram(source, group), **how)]


def edited(offset, replacement):
    return lambda source, group: [frame(spec.edit(datagram(source, group), offset, replacement))]


# The IP versions that have the form, whether Linux takes it, and its frames.
FORMS = {
    "plain": ((4, 6), True, framed()),
    "in a unicast frame": ((4, 6), True, framed(to=WAN_MAC)),
    "in a broadcast frame": ((4, 6), True, framed(to=BROADCAST_MAC)),
    "in another group's frame": ((4, 6), True, framed(to=bytes.fromhex("01005e7f0001"))),
    "in another host's frame": ((4, 6), False, framed(to=bytes.fromhex("020000000099"))),
    "with a priority tag": ((4, 6), True, framed(tags=PRIORITY_TAG)),
    "with a provider's priority tag": ((4, 6), True, framed(tags=b"\x88\xa8\xa0\0")),
    "with two priority tags": ((4, 6), True, framed(tags=b"\x88\xa8\0\0" + PRIORITY_TAG)),
    "in a VLAN": ((4, 6), False, framed(tags=b"\x81\0\0\5")),
    "in a VLAN behind a priority tag": ((4, 6), False, framed(tags=PRIORITY_TAG + b"\x81\0\0\5")),
    "with a trailer": ((4, 6), True, lambda s, g: [frame(datagram(s, g)) + b"\xaa" * 30]),
    "with options": ((4, 6), True, lambda s, g: [frame(with_options(s, g))]),
    "behind destination options": ((6,), True, behind_destination_options),
    "in fragments": ((4, 6), True, lambda s, g: map(frame, fragments(with_options(s, g), 64))),
    "with no UDP checksum": ((4,), True, edited(26, bytes(2))),
    "with a wrong header checksum": ((4,), False, edited(8, b"\7")),
    "cut short": ((4, 6), False, lambda s, g: [frame(datagram(s, g))[:-1]]),
}


def test_a_datagram_reaches_the_lan_if_linux_takes_it(home, hosts, lan, version, group):
    """The head end is off the upstream's subnet, and no route leads to it."""
    source, taken, expected = HEAD_END[version], {}, {}
    listeners = [home.join(hosts, group), *hosts.listen(home, ["twin"], group)]
    for name, (versions, linux, make) in FORMS.items():
        if version not in versions:
            continue
        for data in (*make(source, group), frame(datagram(source, group, b"end"))):
            home.send(data)
        wait_until(lambda: all(b"end" in each.read() for each in listeners), f"the end of {name}")
        taken[name] = [each.read()[:-1] for each in listeners]
        expected[name] = [[PAYLOAD] * linux] * 2
        for listener in listeners:
            listener.datagrams.clear()
    assert taken == expected

    packets = lan.read()
    assert {data[:6] for data in lan.frames} == {spec.group_mac(packets[0])}
    assert not any(packet.endswith(b"\xaa" * 30) for packet in packets)


def test_a_copy_does_not_take_the_priority_tag_along(home, hosts, lan, version, group):
    listener, auxiliary_data = home.join(hosts, group), (263, 8)  # SOL_PACKET, PACKET_AUXDATA
    lan.socket.setsockopt(*auxiliary_data, 1)
    home.send(frame(datagram(HEAD_END[version], group), tags=PRIORITY_TAG))
    wait_until(listener.read, "the datagram")
    while not (received := lan.socket.recvmsg(2048, 64))[0].endswith(PAYLOAD):
        pass
    ((*_, about),) = received[1]
    assert about[-4:] == bytes(4)  # the tag, which a packet socket gets apart from the frame


def test_a_datagram_with_options_is_cut_for_a_narrow_lan(home, hosts, version, group):
    listener, payload = home.join(hosts, group), PAYLOAD * 7
    with contextlib.ExitStack() as stack:
        stack.callback(home.settle)
        stack.callback(routers.ip, home, "proxy", "link set lan0 mtu 1500")
        routers.ip(home, "proxy", "link set lan0 mtu 1280")
        home.settle()
        data = frame(with_options(HEAD_END[version], group, payload))
        assert home.outcome(lambda: home.send(data)) == "fragmented"
        wait_until(listener.read, "the datagram")
        assert listener.read() == [payload]


@contextlib.contextmanager
def routed(home, *routes):
    routers.ip(home, "proxy", *(f"route add {route}" for route in routes))
    home.settle()
    try:
        yield
    finally:
        routers.ip(home, "proxy", *(f"route delete {route}" for route in routes))
        home.settle()


def test_the_upstream_may_bring_any_source_but_one_of_the_proxys_own_side(
    home, hosts, version, group
):
    """The default route leaves by lan1, and another network lies behind the box."""
    box, guest = ADDRESSES["box"][version], ADDRESSES["guest"][version]
    behind, own = {4: ("10.9.0.1", "192.168.1.5"), 6: ("2001:db8:9::1", "2001:db8:a::5")}[version]
    home.join(hosts, group)
    with routed(home, f"default via {guest}", f"{behind} via {box}"):
        outcomes = {s: from_provider(home, s, group) for s in (HEAD_END[version], box, behind, own)}
    assert outcomes == {HEAD_END[version]: "replicated"} | dict.fromkeys(
        (box, behind, own), "reverse_path"
    )


def test_a_head_end_does_not_pass_on_the_lan_for_having_passed_upstream(
    home, hosts, lan, version, group
):
    home.join(hosts, group, node="guest")
    assert from_provider(home, HEAD_END[version], group) == "replicated"
    forged = frame(datagram(HEAD_END[version], group))
    assert home.outcome(lambda: lan.socket.send(forged)) == "reverse_path"


def test_allow_senders_holds_on_the_upstream(home, hosts, version, group):
    home.join(hosts, group)
    with home.configured(allow={"senders": ["203.0.113.7/32", "2001:db8:7::7/128"]}):
        assert from_provider(home, HEAD_END[version], group) == "replicated"
        assert from_provider(home, ADDRESSES["other"][version], group) == "sender_denied"


def test_the_documented_file_sends_the_provider_nothing_but_joins_of_channels(
    home, hosts, version, group
):
    home.wires["proxy"].clear()
    for each in (SSDP[version], group):
        listener = home.join(hosts, each, node="guest")
        hosts.source(home, "box", each, ttl=4).send_and_check([listener], 3)

    def joined():
        return {record[0] for packet in home.wires["proxy"].read() for record in records(packet)}

    wait_until(lambda: group in joined(), "the join")
    assert SSDP[version] not in joined()
    assert sent_upstream(home) == []


def test_edge_groups_bounds_what_is_sent_upstream(home, hosts, version, group):
    home.wires["proxy"].clear()
    with home.configured(edge={"send_upstream": None, "groups": CHANNEL_RANGES}):
        assert home.outcome(hosts.source(home, "box", SSDP[version], ttl=4).send) == "no_listeners"
        assert home.outcome(hosts.source(home, "box", group, ttl=4).send) == "replicated"
    assert [str(spec.destination_of(packet)) for packet in sent_upstream(home)] == [group]


def is_joined(home, group):
    return "lan0" in multicast.groups(home, "proxy", group)


def test_boxes_are_served_from_odd_addresses_and_in_any_frame(home, lan):
    with home.inside("proxy"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as port:
        port.bind(("lan0", 0))
        own_mac = port.getsockname()[4]

    def report(source=ADDRESSES["box"][4], alert=True, **how):
        group = str(ip_address(CHANNELS[4]) + next(_numbers))
        lan.socket.send(frame(xspec.report(source, (TO_EX, group), alert=alert), **how))
        return group

    with home.configured(edge={"proxied": ["10.9.0.0/24"]}):
        refused = [report("10.8.0.1"), report(tags=b"\x81\0\0\5")]
        served = [report("169.254.3.4"), report("10.9.0.7"), report("0.0.0.0"), report(alert=False)]
        served += [report(tags=PRIORITY_TAG), report(to=own_mac), report(to=BROADCAST_MAC)]
        wait_until(lambda: all(is_joined(home, group) for group in served), "the joins")
        assert not any(is_joined(home, group) for group in refused)


def test_any_source_lets_an_igmpv2_box_have_a_channel_in_232(home, lan):
    group = "232.1.2.3"
    report = frame(xspec.old_report(ADDRESSES["box"][4], group))
    lan.socket.send(report)
    wait_until(lambda: "edge.any_source" in str(home.status()["hints"]), "the hint")
    assert from_provider(home, HEAD_END[4], group) == "no_listeners"

    with home.configured(edge={"any_source": ["232.0.0.0/8"]}):
        lan.socket.send(report)
        wait_until(
            lambda: any((group, TO_EX, ()) in records(p) for p in home.wires["proxy"].read()),
            "the join upstream",
        )
        assert from_provider(home, HEAD_END[4], group) == "replicated"
    assert from_provider(home, HEAD_END[4], group) == "no_listeners"


def test_keep_ttl_carries_a_ttl_of_1_in_its_ranges_only(home, hosts, lan, version, group):
    kept = SSDP[version]
    listener, _ = home.join(hosts, kept), home.join(hosts, group)
    with home.configured(edge={"keep_ttl": [kept]}):
        assert home.outcome(hosts.source(home, "guest", group, ttl=1).send) == "hop_limit"
        for ttl, size in ((1, 200), (7, 200), (1, 2000)):
            source = hosts.source(home, "guest", kept, ttl=ttl)
            source.restart(listener)
            lan.clear()
            source.send_and_check([listener], 1, size)
            assert set(map(spec.hop_limit_of, lan.read())) == {ttl}


def test_a_packet_whose_ttl_is_kept_ends_where_it_comes_round(home, hosts, lan, version, group):
    """With no reverse-path check, the box sends each copy back, as a second proxy would."""
    listener, _ = home.join(hosts, group), home.join(hosts, group, node="guest")
    with home.configured(edge={"keep_ttl": CHANNEL_RANGES}, allow={"reverse_path": "off"}):
        source = hosts.source(home, "guest", group, ttl=1)
        source.send_and_check([listener])
        copy, before = frame(lan.read()[0], source=lan.mac), home.counts()
        source.send()
        lan.socket.send(copy)
        wait_until(lambda: (home.counts() - before).total() == 2, "both to be counted")
        assert home.counts() - before == {"replicated": 1, "duplicate": 1}


def test_a_switchs_query_stops_the_proxy_with_a_hint_unless_it_always_forwards(
    home, hosts, lan, version, group
):
    listener, switch = home.join(hosts, group), {4: "192.168.1.1", 6: "fe80::1"}[version]

    def is_hinted():
        hints = home.status()["hints"]
        return any(switch in hint and 'edge.always_forward = ["lan0"]' in hint for hint in hints)

    def is_querier():
        return all(link["designated"] for link in home.status()["edge"])

    with contextlib.ExitStack() as stack:
        # With the shortest timers in its last query, the switch is soon forgotten.
        stack.callback(wait_until, is_querier, "the proxy to take over")
        stack.callback(lan.socket.send, frame(xspec.query(switch, flags=1, interval=1)))
        lan.socket.send(frame(xspec.query(switch)))
        wait_until(is_hinted, "the hint")
        assert from_provider(home, HEAD_END[version], group) == "not_designated"

        with home.configured(edge={"always_forward": ["lan0"]}):
            wait_until(lambda: not is_hinted(), "the hint to go")
            assert from_provider(home, HEAD_END[version], group) == "replicated"
            assert listener.read() == [PAYLOAD]
            listener.close()
            wait_until(lambda: not is_joined(home, group), "the leave")


def test_the_peer_of_a_point_to_point_upstream_is_answered_and_forwarded(home, hosts):
    group = str(ip_address(CHANNELS[4]) + next(_numbers))
    listener, heard = home.join(hosts, group), []

    def has_said(kind):
        while packet := device.read(2048):
            heard.extend((str(spec.source_of(packet)), *r[:2]) for r in records(packet))
        return (WAN[4], group, kind) in heard

    with routers.tunnel(home, "proxy", "tun0") as device:
        address = f"address add {WAN[4]} peer 203.0.113.1/32 dev tun0"
        routers.ip(home, "proxy", address, "link set tun0 up")
        with home.configured(interfaces=["tun0"], edge={"upstream": "tun0"}):
            wait_until(lambda: has_said(TO_EX), "the join")
            device.write(xspec.query("203.0.113.1", code=1))
            wait_until(lambda: has_said(xspec.IS_EX), "the answer")
            device.write(datagram(HEAD_END[4], group))
            wait_until(listener.read, "the datagram")
            assert listener.read() == [PAYLOAD]
