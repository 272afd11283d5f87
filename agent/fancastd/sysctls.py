"""Finds the kernel settings that keep an interface from working, and says how to change them."""

from fancastd.config import Config
from fancastd.kernel import machine

_RP_FILTERS = {"strict": (0, 2, 1), "loose": (0, 2), "off": (0,)}  # those that drop no more


def sysctl_faults(config: Config, name: str) -> list[str]:
    found = [
        f"IPv{version} forwarding is off: sysctl -w net.ipv{version}.conf.all.forwarding=1"
        for version in config.ip_versions
        if not machine.forwards(name, version)
    ]
    # It sees the copies that go through the kernel, as if they had come by this port.
    mode, enough = machine.rp_filter(name), _RP_FILTERS[config.allow.reverse_path]
    if 4 in config.ip_versions and mode not in enough:
        found.append(
            f'rp_filter is stricter than reverse_path = "{config.allow.reverse_path}": sysctl -w '
            + " ".join(f"net/ipv4/conf/{each}/rp_filter={enough[-1]}" for each in ("all", name))
        )
    return found
