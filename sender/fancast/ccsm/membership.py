"""A member's side of joining and leaving (section 3.4). It follows the host when that moves."""

import contextlib
import socket
import struct
import threading
import time
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, NamedTuple, Self

from fancast import routes
from fancast.ccsm.api import UnreachableError
from fancast.endpoint import Address, Endpoint, resolve
from fancast.errors import FancastError, check_range
from fancast.wire import channel, ip
from fancast.wire.ccsm import NO_COOKIE, Body, Verdict
from fancast.wire.channel import Envelope, Kind
from fancast.wire.ipv6 import MalformedError

RETRY = 0.2
GATHER_TIME = 0.05  # a move is several changes
SLOWEST_RETRY = 1.0
RECHECK = 1.0  # between registrations, while the ASR refuses

_ELSEWHERE = {4: ip_address("192.0.2.0"), 6: ip_address("2001:db8::")}  # for the default route
_PROBLEMS = {
    Verdict.NONE: "no ASR answers",
    Verdict.CHALLENGE: "the ASR gets no answer from the MMC",
    Verdict.REFUSED: "the ASR refuses the join",
    Verdict.FULL: "the ASR has no room for another member",
    Verdict.NO_MMC: "the ASR reaches no MMC that serves the group",
}


class Registration(NamedTuple):
    member: int
    code: bytes  # the authentication code
    role: str
    port: int
    clock_offset: float  # the MMC's clock less this host's

    @classmethod
    def of(cls, answer: dict[str, Any]) -> "Registration":
        secrets = (int(answer["member"], 16), bytes.fromhex(answer["code"]))
        return cls(*secrets, answer["role"], answer["port"], answer["time"] - time.time())


class _Place(NamedTuple):
    aid: Address
    ifindex: int


class Membership:
    def __init__(
        self,
        group: Address,
        register: Callable[[], Registration],
        router: str | Address | None,
        timeout: float,
    ) -> None:
        check_range("timeout", timeout, 0.0, 3600)
        self.group = group
        self._register = register
        self._to = ip.ALL_ROUTERS[group.version] if router is None else resolve(router)
        if self._to.version != group.version:
            raise FancastError(
                f"the router's address must be IPv{group.version}, as the group's is"
            )
        self._registration, self._registered_at = register(), time.monotonic()
        self._place: _Place | None = None
        self._socket: socket.socket | None = None
        self._cookie, self._stamp, self._verdict = NO_COOKIE, 0, Verdict.NONE
        self._unanswered = 0  # the first stamp of the requests that may still get a reply
        self._failure: Exception | None = None
        self._changes = routes.Changes()
        self._settled, self._closing, self._ended = (threading.Event() for _ in range(3))
        self._thread = threading.Thread(target=self._work, name="fancast-ccsm", daemon=True)
        self._thread.start()
        try:
            if not self._settled.wait(timeout):
                problem = (
                    _PROBLEMS[self._verdict]
                    if self._place
                    else f"this host has no IPv{group.version} route"
                )
                raise FancastError(f"cannot join {group}: {problem}")
            if self._failure:
                raise self._failure
        except BaseException:
            self.close()
            raise

    @property
    def role(self) -> str:
        return self._registration.role

    def wait(self, timeout: float | None = None) -> None:
        """Raises RefusedError as soon as the token is revoked or has expired."""
        if self._ended.wait(timeout) and self._failure:
            raise self._failure

    def close(self) -> None:
        """Leaves. The registration stays."""
        if not self._closing.is_set():
            self._closing.set()
            self._changes.interrupt()
            self._thread.join()
            self._changes.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _work(self) -> None:
        try:
            self._hold()
            self._unanswered = 0
            for _ in range(3):
                if self._ask(Kind.MEMBER_LEAVE).verdict not in (Verdict.NONE, Verdict.CHALLENGE):
                    break
        except Exception as error:  # noqa: BLE001 - the application's thread raises it
            self._failure = error
        finally:
            if self._socket:
                self._socket.close()
            self._ended.set()
            self._settled.set()

    def _hold(self) -> None:
        due, pause = 0.0, 0.0
        while not self._closing.wait(GATHER_TIME * self._changes.wait(due - time.monotonic())):
            if not self._follow_host() and time.monotonic() < due:
                continue
            cookie, reply = self._cookie, self._ask(Kind.MEMBER_JOIN)
            self._verdict = reply.verdict or self._verdict
            if reply.verdict is Verdict.ACCEPTED:
                self._settled.set()
                due, pause = time.monotonic() + max(reply.refresh, RETRY), 0.0
                continue
            if reply.verdict is Verdict.REFUSED:
                self._ask_why()
            due = time.monotonic() + (pause if self._cookie == cookie or cookie != NO_COOKIE else 0)
            pause = min(pause + RETRY / 2, SLOWEST_RETRY)

    def _ask_why(self) -> None:
        """Anyone could forge a refusal, so only the MMC's word ends the membership."""
        if self._registered_at + RECHECK <= time.monotonic():
            self._registered_at = time.monotonic()
            with contextlib.suppress(UnreachableError):
                self._registration = self._register()

    def _follow_host(self) -> bool:
        """True if it has a new address or interface."""
        anywhere = Endpoint(ip.UNSPECIFIED[6], 0)
        towards = _ELSEWHERE[self._to.version] if self._to.is_multicast else self._to
        found, ifindex = routes.path(anywhere, towards), routes.interface_to(anywhere, towards)
        place = _Place(found[0], ifindex) if found and ifindex else None
        if place == self._place:
            return False
        if self._socket:
            self._socket.close()
        self._place = self._socket = None
        with contextlib.suppress(OSError):
            self._socket, self._place = _open(place) if place else None, place
        self._cookie = NO_COOKIE
        return True

    def _ask(self, kind: Kind) -> Body:
        """One request. With no answer, the verdict is NONE."""
        member, code, _, port, offset = self._registration
        self._stamp = max(self._stamp + 1, time.time_ns() + int(offset * 1e9))
        self._unanswered = self._unanswered or self._stamp
        request = Envelope(kind, member, self._stamp, Body(self.group, self._cookie).pack())
        deadline = time.monotonic() + RETRY
        with contextlib.suppress(OSError):  # a timeout, or a link that is down
            if self._socket and self._place:
                self._socket.sendto(
                    request.pack(code, self._place.aid, self._to), (str(self._to), port)
                )
            while self._socket and (left := deadline - time.monotonic()) > 0:
                self._socket.settimeout(left)
                if reply := self._read_reply(*self._socket.recvfrom(256)):
                    self._unanswered = 0
                    return reply
        return Body(self.group)

    def _read_reply(self, data: bytes, sender: tuple[Any, ...]) -> Body | None:
        try:
            envelope = Envelope.unpack(data)
            reply = Body.unpack(envelope.body)
        except MalformedError:
            return None
        is_awaited = self._unanswered <= reply.answers <= self._stamp
        if envelope.kind != Kind.MEMBER_REPLY or not is_awaited or not self._place:
            return None
        source = ip_address(sender[0].partition("%")[0])
        if reply.verdict is Verdict.CHALLENGE:
            self._cookie = reply.cookie
        is_signed = channel.is_signed(data, self._registration.code, source, self._place.aid)
        return reply if is_signed or reply.verdict is not Verdict.ACCEPTED else None


def _open(place: _Place) -> socket.socket:
    is_ipv4 = place.aid.version == 4
    with contextlib.ExitStack() as undo:
        sock = undo.enter_context(
            socket.socket(socket.AF_INET if is_ipv4 else socket.AF_INET6, socket.SOCK_DGRAM)
        )
        sock.bind((str(place.aid), 0))
        if is_ipv4:
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", place.ifindex)
            )
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, place.ifindex)
        undo.pop_all()
    return sock
