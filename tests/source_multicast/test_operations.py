"""A real agent as SCR and as ACR, with the other parties' packets written out."""

import pytest

from fanlab.waiting import wait_until
from support import commands, routers, sbed, spec, sspec
from support.metrics import scrape
from support.sbed import (
    BFRS,
    FAR_SCR,
    FAR_SENDER,
    MARK,
    NONCE,
    ROUTER,
    SENDER,
    SmBed,
    copy,
    fields_of,
    new_identifier,
)
from support.spec import packed
from support.sspec import ACK, ADDITION, DELETION, NOTIFICATION, sids_of
from support.xbed import IPV4, IPV6

pytestmark = pytest.mark.kernel

UNKNOWN_SESSION, IN_USE, TABLE_FULL, REFUSED = 1, 3, 4, 6
A1, B1, C1, C2 = *IPV6.at("a", 1), *IPV6.at("b", 1), *IPV6.at("c", 1, 2)


@pytest.fixture(scope="module")
def bed(make_module_lab):
    return SmBed(make_module_lab(**sbed.fields()), "xdp")


def status_of(answer):
    return fields_of(sids_of(answer)[0])[2]


def test_the_scr_marks_an_operation_gathers_its_acknowledgements_and_erases_the_mark(bed):
    identifier, to = new_identifier(), [A1, B1, C1, IPV6.at("nowhere", 1)[0]]
    asked = bed.ask(identifier, NOTIFICATION, 1, to, [1, 2, 3, 4], answers="ab")
    mark = fields_of(sids_of(asked["a"])[1])[-1]
    assert mark not in (0, NONCE)
    for host, bfr_id in (("a", 2), ("b", 64)):
        assert asked[host][8:40] == packed(ROUTER) + packed(identifier)
        assert b"".join(sids_of(asked[host])) == (
            sspec.bit_string(bfr_id)
            + sspec.ms_header(NOTIFICATION, 1, mark, status=sspec.APPENDED)
            + packed(identifier)
            + sspec.al_header(sspec.IPV6, 3, 4, origin=IPV4.sender)
            + sspec.block(sspec.IPV6, to, [1, 2, 3, 4])
            + sspec.results(2, 64, 1, 0)
            + sspec.sender_block(SENDER)
        )

    bed.exchange("a", bed.acknowledgement(2, asked["a"]))
    bed.exchange("a", bed.acknowledgement(2, asked["a"]), "ignored")
    again = bed.ask(identifier, NOTIFICATION, 1, to, [1, 2, 3, 4], answers="b")
    answer = bed.exchange("b", bed.acknowledgement(64, again["b"]), answers="s")["s"]
    operation, seq, status, serial, _, returned = fields_of(sids_of(answer)[0])
    assert (operation, seq, status, serial, returned) == (ACK, 0xFF, 0, 1, NONCE)
    assert b"".join(sids_of(answer)[-2:]) == sspec.results(2, 64, 1, 0)
    assert mark.to_bytes(8) not in answer
    assert bed.tuples("scr")[identifier]["acrs"] == [1, 2, 64]
    assert str(mark) not in str(bed.report())


def test_each_session_has_its_own_mark(bed):
    asked = [bed.ask(new_identifier(), NOTIFICATION, 1, [A1], answers="a") for _ in range(3)]
    assert len({fields_of(sids_of(each["a"])[1])[-1] for each in asked}) == 3


def test_a_forged_acknowledgement_completes_nothing(bed):
    identifier = new_identifier()
    asked = bed.ask(identifier, NOTIFICATION, 1, [A1], answers="a")["a"]
    genuine = bed.acknowledgement(2, asked)
    unsigned = sspec.alone(BFRS[2], ROUTER, *sids_of(genuine))
    stranger = sspec.signed(bed.key, A1, ROUTER, *sids_of(genuine))
    bed.exchange("a", bed.acknowledgement(2, asked, key=b"another key"), "bad_signature")
    bed.exchange("a", unsigned, "bad_signature")
    bed.exchange("a", stranger, "router_denied")
    bed.exchange("a", bed.acknowledgement(2, asked, mark=MARK), "wrong_mark")
    bed.exchange("a", bed.acknowledgement(3, asked), "ignored")  # it was not asked
    assert bed.tuples("scr")[identifier]["acrs"] == []

    genuine = bed.acknowledgement(2, asked)
    bed.exchange("a", genuine, answers="s")
    bed.exchange("a", genuine, "replayed")


@pytest.mark.parametrize("who", [{"source": IPV6.at("back", 66)[0]}, {"nonce": 5}])
def test_a_live_identifier_is_its_senders_alone(bed, who):
    identifier = new_identifier()
    bed.ask(identifier, NOTIFICATION, 1, [C1])
    for operation in (NOTIFICATION, ADDITION, DELETION):
        answer = bed.ask(identifier, operation, 9, [C1, C2], outcome="identifier_in_use", **who)
        assert status_of(answer["s"]) == IN_USE
    bed.ask(identifier, sspec.END, 9, [], outcome="identifier_in_use", answers="", **who)
    bed.check(
        sspec.to_scr(SENDER, ROUTER, identifier, b"x"), "replicated", [copy(SENDER, C1, b"x")]
    )


def test_only_a_notification_opens_a_session(bed):
    answer = bed.ask(new_identifier(), ADDITION, 2, [C1], outcome="unknown_session")["s"]
    assert status_of(answer) == UNKNOWN_SESSION


def test_a_sender_that_is_not_allowed_never_reaches_the_agent(bed):
    before, identifier = bed.messages(), new_identifier()
    sids = sbed.request(identifier, NOTIFICATION, 1, [C1])
    seen = bed.inject(sspec.alone(IPV6.forbidden, ROUTER, *sids), host="a")
    assert (seen.names("packets"), seen.packets) == ({"sender_denied": 1}, {})
    assert {kind for kind, _ in bed.messages() - before} <= {"probe_answer"}


def test_a_sender_cannot_borrow_another_hosts_ipv4_address(bed):
    to = IPV4.at("c", 1)
    for origin, result in ((IPV4.sender, 1), (IPV4.host("a"), 128), (IPV4.forbidden, 128)):
        answer = bed.ask(new_identifier(), NOTIFICATION, 1, to, origin=origin)["s"]
        assert b"".join(sids_of(answer)[-2:]) == sspec.results(result)


ONE = sspec.block(sspec.IPV6, [C1], 5004)
MALFORMED = {
    "no AL.Header": (ONE, "bad_header"),
    "a missing block": (sspec.al_header(1, 2, 2) + ONE, "truncated"),
    "a block too many": (sspec.al_header(1, 1, 2) + ONE + ONE, "bad_length"),
    "more addresses than it says": (sspec.al_header(1, 1, 0) + ONE, "bad_length"),
    "another type than it says": (sspec.al_header(2, 1, 1) + ONE, "bad_header"),
    "a block that is cut short": (sspec.al_header(1, 1, 2) + spec.edit(ONE, 3, 2), "truncated"),
    "a group": (sspec.al_header(1, 1, 1) + sspec.block(1, ["ff0e::1"], 5004), "bad_address"),
    "port 0": (sspec.al_header(1, 1, 1) + sspec.block(1, [C1], [0]), "bad_address"),
    "a /64": (sspec.al_header(3, 1, 1) + sspec.block(3, ["2001:db8:c::"], 9, 64), "bad_length"),
}


@pytest.mark.parametrize(("sids", "outcome"), MALFORMED.values(), ids=MALFORMED)
def test_a_malformed_list_changes_nothing(bed, sids, outcome):
    identifier = new_identifier()
    header = sspec.ms_header(NOTIFICATION, 1, NONCE) + packed(identifier)
    bed.exchange("s", sspec.alone(SENDER, ROUTER, header, sids), outcome)
    assert identifier not in bed.tuples("scr")


def test_the_five_address_types_deliver(bed):
    blocks = {
        sspec.IPV6: (sspec.block(1, [C1], 5004), [C1]),
        sspec.IPV4: (sspec.block(2, IPV4.at("c", 1), 5004), IPV4.at("c", 1)),
        sspec.IPV6_PREFIX: (sspec.block(3, IPV6.at("c", 8), 5004, 126), IPV6.at("c", 8, 9, 10, 11)),
        sspec.IPV4_PREFIX: (sspec.block(4, IPV4.at("c", 8), 5004, 31), IPV4.at("c", 8, 9)),
    }
    cases = {kind: (1, *each) for kind, each in blocks.items()}
    everything, everyone = zip(*blocks.values(), strict=True)
    cases[sspec.HYBRID] = (4, b"".join(everything), [a for each in everyone for a in each])
    for kind, (count, sids, to) in cases.items():
        identifier = new_identifier()
        header = sspec.ms_header(NOTIFICATION, 1, NONCE) + packed(identifier)
        header += sspec.al_header(kind, count, len(to), origin=IPV4.sender)
        bed.exchange("s", sspec.alone(SENDER, ROUTER, header, sids), answers="s")
        seen = bed.inject(sspec.to_scr(SENDER, ROUTER, identifier, b"x"), len(to))
        assert sorted(str(spec.destination_of(p)) for p in seen.packets["c"]) == sorted(to)


def test_an_acr_acknowledges_with_its_own_bit_and_passes_the_operation_on(bed):
    identifier = new_identifier()
    order = bed.order(identifier, NOTIFICATION, 1, [C1], route=[1, 64])
    got = bed.exchange("a", order, answers="ab")
    assert got["b"] == spec.routed(order.replace(sspec.bit_string(1, 64), sspec.bit_string(64)))
    assert got["a"][8:40] == packed(ROUTER) + packed(FAR_SCR)
    assert sids_of(got["a"])[:3] == [
        sspec.ms_header(ACK, 1, MARK, seq=0xFF, mtu=1400),
        packed(identifier),
        sspec.bit_string(1),
    ]


def test_an_acr_takes_operations_only_from_a_known_scr_with_the_right_mark(bed):
    identifier = bed.as_acr([C1])
    for who, outcome in (
        ({"mark": MARK + 1}, "wrong_mark"),
        ({"scr": BFRS[3]}, "wrong_mark"),
        ({"scr": A1}, "router_denied"),
        ({"key": b"another key"}, "bad_signature"),
    ):
        for operation in (NOTIFICATION, ADDITION, DELETION):
            bed.exchange("a", bed.order(identifier, operation, 2, [C1, C2], **who), outcome)
    order = bed.order(identifier, ADDITION, 2, [C2])
    assert bed.inject(order, host="c").names("packets") == {"core_on_access": 1}
    content = sspec.in_core(FAR_SENDER, identifier, [1], b"x", tag=9)
    bed.check(content, "replicated", [copy(FAR_SENDER, C1, b"x")], host="a")


def test_an_acr_has_its_own_allow_lists(bed):
    order = bed.order(new_identifier(), NOTIFICATION, 1, [C1], sender=IPV6.forbidden)
    assert status_of(bed.exchange("a", order, "sender_denied", "a")["a"]) == REFUSED
    order = bed.order(new_identifier(), NOTIFICATION, 1, [C1, IPV6.forbidden])
    answer = bed.exchange("a", order, "receiver_denied", "a")["a"]
    assert b"".join(sids_of(answer)[-2:]) == sspec.results(1, 128)


def test_an_acr_with_no_receivers_asks_to_be_removed(bed):
    identifier = bed.as_acr([C1])
    bed.captures["a"].clear()
    bed.tell("a", bed.order(identifier, DELETION, 2, [C1]))
    removal = [sspec.ms_header(sspec.REMOVAL, 2, MARK), packed(identifier)]
    wait_until(lambda: list(map(sids_of, bed.captures["a"].read())).count(removal) > 1, "a repeat")
    answer = sspec.ms_header(ACK, 2, MARK, seq=0xF0), packed(identifier)
    bed.tell("a", sspec.signed(bed.key, FAR_SCR, ROUTER, *answer))
    assert identifier not in bed.tuples("acr")


def test_the_scr_removes_an_acr_that_asks(bed):
    identifier = new_identifier()
    asked = bed.ask(identifier, NOTIFICATION, 1, [A1, C1], answers="a")["a"]
    bed.exchange("a", bed.acknowledgement(2, asked), answers="s")
    mark = fields_of(sids_of(asked)[1])[-1]

    def removal(serial, mark):
        sids = sspec.ms_header(sspec.REMOVAL, serial, mark), packed(identifier)
        return sspec.signed(bed.key, BFRS[2], ROUTER, *sids)

    bed.exchange("a", removal(2, MARK), "wrong_mark")
    bed.exchange("a", removal(1, mark), "ignored")  # it is no later than the addition
    answer = bed.exchange("a", removal(2, mark), answers="a")["a"]
    assert sids_of(answer)[0] == sspec.ms_header(ACK, 2, mark, seq=0xF0)
    bed.check(
        sspec.to_scr(SENDER, ROUTER, identifier, b"x"), "replicated", [copy(SENDER, C1, b"x")]
    )


def test_full_tables_refuse_and_state_expires(make_lab):
    limits = {"groups": 2, "receivers_per_group": 1, "lifetime": 2}
    bed = SmBed(make_lab(**sbed.fields(limits)), "xdp")
    identifier = new_identifier()
    answer = bed.ask(identifier, NOTIFICATION, 1, [C1, C2])["s"]
    assert b"".join(sids_of(answer)[-2:]) == sspec.results(1, 129)
    bed.ask(new_identifier(), NOTIFICATION, 1, [C1])
    answer = bed.ask(new_identifier(), NOTIFICATION, 1, [C1], outcome="table_full")["s"]
    assert status_of(answer) == TABLE_FULL
    order = bed.order(new_identifier(), NOTIFICATION, 1, [C1])
    assert status_of(bed.exchange("a", order, "table_full", "a")["a"]) == TABLE_FULL

    wait_until(lambda: not bed.tuples("scr") and not bed.tuples("acr"), "the tuples to expire")
    seen = bed.inject(sspec.to_scr(SENDER, ROUTER, identifier, b"x"), 1)
    assert (seen.names("packets"), list(seen.packets)) == ({"unknown_session": 1}, ["s"])
    assert not list(bed.generation.objects.maps["dfibs"])


def test_a_senders_copies_are_limited(make_lab, datapath):
    bed = SmBed(make_lab(datapath=datapath, **sbed.fields()), datapath)
    small, large = (bed.as_acr(IPV6.at("c", *range(1, 1 + count))) for count in (32, 200))
    routers.reconfigure(bed.agent, limits={"copies_per_second": 128})
    before = routers.counts(bed.lab, "r", "packets").total()
    for identifier in (large, small) * 10:
        packet = sspec.in_core(FAR_SENDER, identifier, [1], b"x", tag=99)
        bed.captures["a"].socket.send(bed.frame(packet, "a"))

    def counts(what):
        return routers.counts(bed.lab, "r", what)

    wait_until(lambda: counts("packets").total() >= before + 20, "every packet")
    assert counts("packets")["rate_limited"] > 0
    assert counts("copies")["rate_limited"] > 0
    assert 128 <= counts("copies")["unicast"] < 2320


def test_show_and_metrics(make_lab):
    bed = SmBed(make_lab(**sbed.fields(metrics={"listen": "127.0.0.1:9753"})), "xdp")
    identifier = bed.as_scr()
    bed.inject(sspec.to_scr(SENDER, ROUTER, identifier, b"x"), 3)
    bed.as_acr([C1, C2])
    with bed.lab.inside("r"):
        screen = [line.split() for line in commands.run("fancastd", "show").stdout.splitlines()]
    assert [identifier, SENDER, "1,", "2,", "64"] in screen
    assert ["64,", "65,", "66", "and", "54", "more", "link", "to-b", BFRS[64]] in screen
    samples = scrape(bed.lab)
    assert [samples["fancast_status_tuples", ("role", role)] for role in ("scr", "acr")] == [1, 2]
    assert samples["fancast_messages_total", ("kind", "operation"), ("outcome", "accepted")] == 4
