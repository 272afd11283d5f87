"""An ASR and an MMC, with a member's messages written out."""

import contextlib
import struct
import time
from ipaddress import ip_address

import pytest

from fancastd.ccsm import members
from fancastd.ccsm.members import Member, Members, Place, Request
from fancastd.ccsm.protocol import Join, Leave, Report, Status
from fancastd.controller.mmc import Mmc
from fancastd.controller.records import Policy
from fancastd.controller.settings import Settings
from fancastd.controller.store import Sqlite
from fancastd.messages import RefusedError
from support import ospec, xspec

JOIN, LEAVE = 13, 14
ACCEPTED, CHALLENGE, REFUSED, FULL, NO_MMC = range(1, 6)
MSI, ALL_ROUTERS, CODE = ip_address("ff18::1"), ip_address("ff02::2"), b"the member's code"
HERE, THERE = (Place(ip_address(f"2001:db8::{n}"), 2, bytes([2, 0, 0, 0, 0, n])) for n in (1, 2))


def message(place, cookie=bytes(8), kind=JOIN, code=CODE, number=7, stamp=None, msi=MSI):
    body = struct.pack("!16s8s12x", ospec.group_key(str(msi)), cookie)
    return xspec.signed(code, kind, body, str(place.aid), str(ALL_ROUTERS), stamp, number)


class Asr(Members):
    def __init__(self):
        super().__init__(lambda msi: msi == MSI)

    def hear(self, place, data, now=0):
        """The outcome, and the verdict if there is a reply."""
        self.replies.clear()
        try:
            outcome = self.on_request(Request(place, 4000, ALL_ROUTERS, data), now)
        except RefusedError as error:
            outcome = error.reason
        return outcome, self.replies[0].body.verdict if self.replies else None

    def signed(self, place, **fields):
        assert self.hear(place, message(place)) == ("challenged", CHALLENGE)
        return message(place, self.replies[0].body.cookie, **fields)

    def ask(self, place, now=0, **fields):
        return self.hear(place, self.signed(place, **fields), now)

    def admit(self, place, number=7, expires=None):
        assert self.ask(place, number=number) == ("to_mmc", None)
        self.approve(number, Member(MSI, "receiver", expires, CODE), 0)
        return self.replies[-1].body.verdict

    def receivers(self):
        return list(self.places(MSI, "receiver"))


def test_every_member_is_checked_with_the_mmc_and_then_here():
    asr = Asr()
    assert (asr.admit(HERE), asr.admit(THERE, 8)) == (ACCEPTED, ACCEPTED)
    assert (len(asr.joins), asr.receivers()) == (2, [HERE, THERE])
    assert asr.ask(HERE) == asr.ask(THERE, number=8, kind=LEAVE) == ("accepted", ACCEPTED)
    assert (len(asr.joins), asr.receivers(), len(asr.leaves)) == (2, [HERE], 1)


def test_a_forged_or_replayed_message_changes_nothing():
    asr = Asr()
    asr.admit(HERE)
    refresh = asr.signed(HERE)
    assert asr.hear(HERE, refresh) == ("accepted", ACCEPTED)
    assert asr.hear(HERE, refresh) == ("replayed", REFUSED)
    assert asr.hear(HERE._replace(mac=THERE.mac), refresh) == ("challenged", CHALLENGE)
    assert Asr().hear(HERE, refresh) == ("challenged", CHALLENGE)
    for kind in (JOIN, LEAVE):
        assert asr.ask(THERE, code=b"a guess", kind=kind) == ("bad_signature", REFUSED)
    assert asr.ask(THERE, msi=MSI + 1) == ("bad_signature", REFUSED)
    assert asr.ask(THERE, msi=MSI + 1, number=9) == ("no_mmc", NO_MMC)
    assert asr.receivers() == [HERE]


def test_a_stranger_cannot_ride_on_a_members_approval():
    asr = Asr()
    asr.ask(HERE)
    asr.ask(THERE, code=b"a guess", stamp=2**63)
    asr.approve(7, Member(MSI, "receiver", None, CODE), 0)
    assert asr.receivers() == [HERE]


def test_a_member_ends_with_its_refreshes_or_its_token():
    asr = Asr()
    asr.admit(HERE)
    asr.admit(THERE, 8, expires=12)
    for now in (5, 11):
        asr.ask(THERE, now, number=8)
        asr.poll(now)
        assert asr.receivers() == [HERE, THERE][now > 10 :]
    asr.poll(12)
    assert (asr.receivers(), [number for number, _ in asr.leaves]) == ([], [7, 8])


def test_a_flood_of_joins_is_bounded_and_spares_the_members():
    asr = Asr()
    asr.admit(HERE)
    verdicts = [asr.ask(THERE, number=100 + n)[1] for n in range(1000)]
    assert verdicts.count(FULL) == 1000 - members.MAX_WAITING == 1001 - len(asr.joins)
    assert asr.ask(HERE) == ("accepted", ACCEPTED)
    asr.poll(members.PATIENCE)
    assert asr.admit(THERE, 8) == ACCEPTED


def test_a_full_port_refuses():
    asr = Asr()
    asr.per_port = 1
    assert (asr.admit(HERE), asr.admit(THERE, 8), asr.receivers()) == (ACCEPTED, FULL, [HERE])


@pytest.fixture
def mmc(tmp_path):
    with contextlib.closing(Sqlite(str(tmp_path / "db"))) as store:
        yield Mmc(store, Settings(), b"key", 0)


def test_the_mmc_checks_a_join_and_follows_a_move(mmc):
    registry, (first, second) = mmc.registry, ("2001:db8:ffff::1", "2001:db8:ffff::2")
    host = registry.authenticate(registry.enrol("host", None))
    member = registry.register(host, registry.create(host, MSI, 1, Policy(), None, None)[0])
    sessions = {
        rid: mmc.on_report(rid, Report(status=Status()), 0).session for rid in (first, second)
    }

    def report(rid, members=None, **events):
        return mmc.on_report(
            rid, Report(session=sessions[rid], status=Status(), members=members, **events), 0
        )

    def join(rid, **fields):
        data = message(HERE, **{"code": mmc.code(member), "number": int(member.id, 16)} | fields)
        before = mmc.joins.copy()
        refused = report(
            rid, joins=[Join(source=HERE.aid, destination=ALL_ROUTERS, message=data.hex())]
        ).refused
        (outcome,) = mmc.joins - before
        assert refused == [0] * (outcome != "accepted")
        return outcome

    report(first, [])
    report(second, [])
    now = time.time_ns()
    assert [join(first, code=b"a guess"), join(first, number=5), join(first, msi=MSI + 1)] == [
        "bad_signature",
        "not_registered",
        "not_registered",
    ]
    assert [join(first, stamp=now + step * 10**9) for step in (-60, 60, 0, 0)] == [
        "replayed",
        "replayed",
        "accepted",
        "replayed",
    ]
    assert (join(second), mmc.asr_of) == ("accepted", {member.id: second})
    assert f"member/{member.id}" not in mmc.routing.outboxes[first].entries
    report(first, leaves=[Leave(member=member.id, stamp=0)])  # it is no longer the member's ASR
    assert mmc.asr_of
    report(second, leaves=[Leave(member=member.id, stamp=now + 10**9)])
    assert (mmc.asr_of, join(second, stamp=now + 10**9)) == ({}, "replayed")
