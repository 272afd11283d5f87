"""Finds the kernel settings that keep an interface from working, and says how to change them."""

import shlex

from fancastd.config import Config
from fancastd.kernel import machine

_RP_FILTERS = {"strict": (0, 2, 1), "loose": (0, 2), "off": (0,)}  # those that drop no more


def sysctl_faults(config: Config, name: str) -> list[str]:
    found = []
    if config.ip_versions == [6] and machine.setting(6, name, "disable_ipv6"):
        found.append(f"IPv6 is off: {_command(_key(6, name, 'disable_ipv6=0'))}")
    if 4 in config.ip_versions and not machine.forwards(name, 4):
        # Writing 1 to `all` changes the interfaces only if `all` was 0.
        key = _key(4, name if machine.forwards("all", 4) else "all", "forwarding=1")
        found.append(f"IPv4 forwarding is off: {_command(key)}")
    if 6 in config.ip_versions and not _forwards_ipv6(name):
        found.append(f"IPv6 forwarding is off: {_command(*_ipv6_forwarding_keys())}")
    # It sees the copies that go through the kernel, as if they had come by this port.
    mode, enough = machine.rp_filter(name), _RP_FILTERS[config.allow.reverse_path]
    if 4 in config.ip_versions and mode not in enough:
        found.append(
            f'rp_filter is stricter than reverse_path = "{config.allow.reverse_path}": '
            + _command(*(f"net/ipv4/conf/{each}/rp_filter={enough[-1]}" for each in ("all", name)))
        )
    return found


def _forwards_ipv6(name: str) -> bool:
    """Two switches must be on. The programs' route lookup obeys the interface's `forwarding`.

    The copies that the kernel routes, such as the first to each neighbour, obey `all.forwarding`,
    or on kernels that have it, the interface's `force_forwarding`.
    """
    is_routed = machine.forwards("all", 6) or machine.setting(6, name, "force_forwarding")
    return machine.forwards(name, 6) and bool(is_routed)


def _ipv6_forwarding_keys() -> list[str]:
    """In the order in which they must be set, or the machine loses its default route.

    When forwarding is switched on for any interface, Linux deletes the routes that it has learnt
    from router advertisements on every interface (rt6_purge_dflt_routers), and it ignores later
    advertisements. Only an interface with accept_ra=2 is spared. That setting has no effect under
    `all`, so each interface that has learnt a route is named.
    """
    learners = [n for n in machine.advertised_to() if machine.setting(6, n, "accept_ra") != 2]
    return [*(_key(6, name, "accept_ra=2") for name in learners), _key(6, "all", "forwarding=1")]


def _key(version: int, interface: str, assignment: str) -> str:
    """With dots between the parts, sysctl would misread a VLAN's name such as eth0.10."""
    separator = "/" if "." in interface else "."
    return separator.join(("net", f"ipv{version}", "conf", interface, assignment))


def _command(*keys: str) -> str:
    return shlex.join(("sysctl", "-w", *keys))
