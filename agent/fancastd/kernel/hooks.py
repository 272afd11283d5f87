"""Attaches programs to interfaces, swaps them with no gap, and removes only our own.

No attachment is a BPF link, so none depends on a process or a pin. Ours are known by name.
"""

import contextlib
import errno
import mmap
import os
from collections.abc import Collection, Iterable, Iterator

from pyroute2 import NetlinkError

from fancastd.kernel import syscall
from fancastd.kernel.netlink import Link, Netlink
from fancastd.kernel.syscall import Cmd

OUR_PREFIX = "fancast_"
# The largest MTU whose frames fit one page, beside XDP's headroom (256 bytes), the kernel's own
# record (320), virtio-net's header (12) and an Ethernet header with a VLAN tag (18).
ONE_BUFFER_MTU = mmap.PAGESIZE - 256 - 320 - 12 - 18

_TCX_INGRESS, _TCX_EGRESS = 46, 47
_REPLACE = 1 << 2
_BEFORE = 1 << 3

_XDP_IF_NONE = 1 << 0
_XDP_NATIVE = 1 << 2
_XDP_REPLACE = 1 << 4

_CLSACT, _CLSACT_INGRESS, _CLSACT_EGRESS = 0xFFFFFFF1, 0xFFFFFFF2, 0xFFFFFFF3


class HookError(Exception):
    """Why a hook cannot be had, in words for an operator."""


@contextlib.contextmanager
def _if_ours(program_id: int, held: Iterable[int]) -> Iterator[int | None]:
    """The program's descriptor, or None if it is another's or gone.

    A running agent may open none by its id. By then it has replaced all earlier releases'.
    """
    own = next((fd for fd in held if syscall.program_info(fd).id == program_id), None)
    try:
        fd = syscall.open_program(program_id) if own is None else os.dup(own)
    except (FileNotFoundError, PermissionError):
        yield None
        return
    try:
        yield fd if syscall.program_info(fd).name.startswith(OUR_PREFIX) else None
    finally:
        os.close(fd)


@contextlib.contextmanager
def _refused_as(prefix: str) -> Iterator[None]:
    try:
        yield
    except (OSError, NetlinkError) as error:
        raise HookError(f"{prefix}: {error.args[1]}") from None


class Tcx:
    """Linux 6.6 and later. We go first, and pass on what is not ours."""

    def __init__(self, held: Collection[int], *, egress: bool = False) -> None:
        self._held = held
        self._side = _TCX_EGRESS if egress else _TCX_INGRESS

    def is_first(self, link: Link) -> bool:
        """One that was put before ours on purpose, such as a firewall, is left there."""
        with contextlib.suppress(OSError):  # the link has just gone
            for program_id in syscall.attached_programs(link.index, self._side)[:1]:
                with _if_ours(program_id, self._held) as ours:
                    return ours is not None
        return True

    def attach(self, link: Link, program: int) -> None:
        with _refused_as("the kernel refused a TC program"):
            attached = syscall.attached_programs(link.index, self._side)
            if syscall.program_info(program).id in attached:
                return
            for program_id in attached:
                with _if_ours(program_id, self._held) as old:
                    if old is not None:
                        self._call(Cmd.PROG_ATTACH, link, program, _REPLACE, old)
                        return
            self._call(Cmd.PROG_ATTACH, link, program, _BEFORE)

    def detach(self, link: Link) -> bool:
        found = False
        with _refused_as("cannot remove the TC program"):
            for program_id in syscall.attached_programs(link.index, self._side):
                with _if_ours(program_id, self._held) as ours:
                    if ours is not None:
                        self._call(Cmd.PROG_DETACH, link, ours)
                        found = True
        return found

    def _call(self, command: Cmd, link: Link, program: int, flags: int = 0, old: int = 0) -> None:
        syscall.call(command, "5I", link.index, program, self._side, flags, old)


class Clsact:
    """Older kernels: a filter on the clsact qdisc. Others may share that, so it is left."""

    def __init__(self, netlink: Netlink, *, egress: bool = False) -> None:
        self._route = netlink.route
        self._side = _CLSACT_EGRESS if egress else _CLSACT_INGRESS
        self._filter = {"handle": 0xFCA5, "parent": self._side, "prio": 1}

    def attach(self, link: Link, program: int) -> None:
        info = syscall.program_info(program)
        label = f"{info.name}:{info.id}"
        with _refused_as("the kernel refused a TC filter"):
            if label in self._our_filters(link):
                return
            if not any(q["parent"] == _CLSACT for q in self._route.get_qdiscs(link.index)):
                self._route.tc("add", "clsact", link.index)
            options = {"fd": program, "name": label, "direct_action": True}
            self._route.tc("replace-filter", "bpf", link.index, **self._filter, **options)

    def detach(self, link: Link) -> bool:
        with _refused_as("cannot remove the TC filter"):
            if not self._our_filters(link):
                return False
            self._route.tc("del-filter", "bpf", link.index, **self._filter)
        return True

    def is_first(self, link: Link) -> bool:
        with contextlib.suppress(NetlinkError):  # the link has just gone
            return all(name.startswith(OUR_PREFIX) for name in self._filters(link)[:1])
        return True

    def _our_filters(self, link: Link) -> list[str]:
        return [name for name in self._filters(link) if name.startswith(OUR_PREFIX)]

    def _filters(self, link: Link) -> list[str]:
        """The BPF ones, in the order in which they run."""
        filters = self._route.get_filters(link.index, parent=self._side)
        found = (f for f in filters if f.get("TCA_KIND") == "bpf" and f.get("TCA_OPTIONS"))
        return [f.get(("TCA_OPTIONS", "TCA_BPF_NAME")) or "" for f in found]


def tc_hook(netlink: Netlink, held: Collection[int] = (), *, egress: bool = False) -> Tcx | Clsact:
    """`held` is a live view of the descriptors of this process's programs."""
    try:
        syscall.attached_programs(1, _TCX_INGRESS)  # loopback is always there
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return Clsact(netlink, egress=egress)
    return Tcx(held, egress=egress)


def has_egress_filters(netlink: Netlink, link: Link, *, has_clsact: bool) -> bool:
    """Whether any TC filter or program examines what leaves by the link."""
    with contextlib.suppress(OSError):  # the kernel has no tcx, or the link has just gone
        if syscall.attached_programs(link.index, _TCX_EGRESS):
            return True
    with contextlib.suppress(NetlinkError):
        return has_clsact and bool(
            list(netlink.route.get_filters(link.index, parent=_CLSACT_EGRESS))
        )
    return False


class Xdp:
    """Native mode only: generic XDP shares one buffer between a broadcast's copies."""

    def __init__(self, netlink: Netlink, held: Collection[int] = ()) -> None:
        self._held = held
        self._route = netlink.route

    def attach(self, link: Link, program: int) -> None:
        if link.xdp_program == syscall.program_info(program).id:
            return
        with _if_ours(link.xdp_program, self._held) as old, _refused_as("the driver refused XDP"):
            if link.xdp_program and old is None:
                raise HookError("another XDP program is attached")
            self._swap(link, old, program)

    def detach(self, link: Link) -> bool:
        with (
            _if_ours(link.xdp_program, self._held) as old,
            _refused_as("cannot remove the XDP program"),
        ):
            if old is not None:
                self._remove(link, old)
            return old is not None

    def _remove(self, link: Link, old: int) -> None:
        """On Linux 6.1, virtio-net gives up its program only at an MTU at which it could take one.

        Meanwhile it drops jumbo frames, so lowering the MTU for an instant loses nothing more.
        """
        try:
            self._swap(link, old, -1)
        except NetlinkError as error:
            if error.code != errno.EINVAL or link.mtu <= ONE_BUFFER_MTU:
                raise
            self._route.link("set", index=link.index, mtu=ONE_BUFFER_MTU)
            try:
                self._swap(link, old, -1)
            finally:
                self._route.link("set", index=link.index, mtu=link.mtu)

    def _swap(self, link: Link, old: int | None, new: int) -> None:
        flags = _XDP_NATIVE | (_XDP_IF_NONE if old is None else _XDP_REPLACE)
        attributes = [("IFLA_XDP_FD", new), ("IFLA_XDP_FLAGS", flags)]
        if old is not None:
            attributes.append(("IFLA_XDP_EXPECTED_FD", old))
        self._route.link("set", index=link.index, xdp={"attrs": attributes})
