"""What a CCSM join costs the MMC, and how long a host waits for its first datagram."""

import contextlib
import gc
import os
import random
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from ipaddress import IPv6Address
from typing import Any

from fancast.ccsm import Client
from fancast.wire import ip
from fancast.wire.ccsm import Body
from fancast.wire.channel import Envelope, Kind
from fancastd.ccsm.protocol import Join, Report, Status
from fancastd.ccsm.settings import Metric
from fancastd.controller.mmc import Mmc
from fancastd.controller.records import Policy, Registration, Token
from fancastd.controller.settings import Limits, Settings
from fancastd.controller.store import Sqlite
from fanlab.builder import up
from fanlab.topology import read_topology, shipped

ROUTERS, LINKS = 4000, 6659  # the paper's
ROOTS = 40
FEW_GROUPS = 100
JOINS = 1000

_AID = IPv6Address("2001:db8::2")


class _Core:
    """A real MMC with its SQLite store, and a random core that reports to it by plain calls."""

    def __init__(self, store: Sqlite) -> None:
        self._rng = rng = random.Random(0)
        settings = Settings(limits=Limits(groups_per_host=10**6))
        self._mmc = mmc = Mmc(store, settings, bytes(32), 0.0)
        rids = [IPv6Address("2001:db8:ffff::1") + number for number in range(ROUTERS)]
        links = {frozenset((rid, rng.choice(rids[:n]))) for n, rid in enumerate(rids) if n}
        while len(links) < LINKS:
            links.add(frozenset(rng.sample(rids, 2)))
        ends: dict[IPv6Address, dict[IPv6Address, Metric]] = {rid: {} for rid in rids}
        for a, b in map(sorted, sorted(links, key=sorted)):
            ends[a][b] = ends[b][a] = Metric(cost=rng.randint(1, 10))
        self._reports: dict[str, Report] = {}
        for number, rid in enumerate(rids):
            status = Status(links=ends[rid], root_priority=0 if number < ROOTS else None)
            session = mmc.on_report(str(rid), Report(status=status), 0.0).session
            mmc.on_report(str(rid), Report(session=session, status=status, members=[]), 0.0)
            self._reports[str(rid)] = Report(session=session, status=status)
        mmc.routing.is_running = True
        mmc.poll(0.0)
        self._rids = list(self._reports)
        self._host = mmc.registry.authenticate(mmc.registry.enrol("host", None))
        self._groups: list[tuple[IPv6Address, Token]] = []

    def grow(self, count: int) -> None:
        """Each group has a source and two receivers."""
        assert self._host
        while len(self._groups) < count:
            msi = IPv6Address(self._mmc.registry.free_msi(6))
            primary, _ = self._mmc.registry.create(self._host, msi, 1, Policy(), None, None)
            self._groups.append((msi, primary))
            for token in (primary, None, None):
                self._mmc.on_report(*self._join(msi, primary, token), 0.0)

    def seconds_per_join(self) -> float:
        """Of new receivers at random routers, who then deregister."""
        groups = self._rng.choices(self._groups, k=JOINS)
        before, joins = set(self._mmc.asr_of), [self._join(*group, None) for group in groups]
        gc.collect()
        start = time.process_time()
        for rid, report in joins:
            self._mmc.on_report(rid, report, 0.0)
        spent, joined = time.process_time() - start, self._mmc.asr_of.keys() - before
        for member in joined:
            self._mmc.registry.ledger.remove(self._mmc.registry.ledger[Registration, member])
        return spent / len(joined)

    def _join(self, msi: IPv6Address, primary: Token, token: Token | None) -> tuple[str, Report]:
        assert self._host
        registry, rid, to = self._mmc.registry, self._rng.choice(self._rids), ip.ALL_ROUTERS[6]
        token = token or registry.grant(primary, "receiver", time.time() + 86400, None)[0]
        member = registry.register(self._host, token)
        envelope = Envelope(Kind.MEMBER_JOIN, int(member.id, 16), time.time_ns(), Body(msi).pack())
        join = Join(
            source=_AID,
            destination=to,
            message=envelope.pack(self._mmc.code(member), _AID, to).hex(),
        )
        return rid, self._reports[rid].model_copy(update={"joins": [join]})


def costs(groups: int, rounds: int) -> list[dict[str, Any]]:
    """A join writes nothing to the store. That is in memory, so that setting up is quick."""
    rows = []
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as folder,
        contextlib.closing(Sqlite(f"{folder}/db")) as store,
    ):
        core = _Core(store)
        for count in (FEW_GROUPS, groups):
            core.grow(count)
            rows.append(
                {
                    "groups": count,
                    "joins_per_second": 1 / min(core.seconds_per_join() for _ in range(rounds)),
                }
            )
    return rows


def delays(rounds: int) -> dict[str, float]:
    """Medians in the lab, while a source sends each millisecond."""
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(up(read_topology(shipped("ccsm")), f"bench-ccsm-{os.getpid()}"))
        with lab.inside("s"):
            source = stack.enter_context(Client())
            group, primary, *_ = source.create()
            stack.enter_context(source.join(group, primary))
            tokens = [source.grant(group, primary, "receiver").token for _ in range(rounds)]
            sending = stack.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        sending.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
        done = threading.Event()

        def send() -> None:
            for _ in range(120_000):
                if done.wait(0.001):
                    return
                sending.sendto(b"datagram", (str(group), 5004))

        thread = threading.Thread(target=send)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)

        def revoke(token: str) -> None:
            with lab.inside("s"):
                source.revoke(group, primary, token)

        with lab.inside("e1"):
            times = [_time_member(IPv6Address(group), token, revoke) for token in tokens]
    return dict(
        zip(
            ("first_datagram", "revocation"),
            map(statistics.median, zip(*times, strict=True)),
            strict=True,
        )
    )


def _time_member(
    group: IPv6Address, token: str, revoke: Callable[[str], None]
) -> tuple[float, float]:
    """From registering to its first datagram, and from revoking to its last."""
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as listening, Client() as client:
        listening.bind(("::", 5004))
        listening.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group.packed + bytes(4))
        listening.settimeout(10)
        start = time.monotonic()
        with client.join(group, token):
            listening.recv(100)
            revoked_at = last = time.monotonic()
            revoke(token)
            listening.settimeout(0.2)
            with contextlib.suppress(TimeoutError):
                while last < revoked_at + 10:
                    listening.recv(100)
                    last = time.monotonic()
    return revoked_at - start, last - revoked_at
