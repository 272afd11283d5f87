"""Unplugs a host from its LAN, and plugs it into another."""

from ipaddress import ip_address

from fanlab import netns
from fanlab.waiting import wait_until
from support import routers


def move(lab, host, beside, router):
    """It takes the addresses that follow those of the host `beside`, which must be free."""
    (interface,), (lan,) = (lab.nodes[name]["interfaces"] for name in (host, beside))
    index = routers.ip(lab, host, f"link show dev {interface}").split("@if")[1].split(":")[0]
    ports = netns.ip(lab.switch, ["link show type veth"]).splitlines()
    port = next(line for line in ports if line.startswith(f"{index}: ")).split()[1].split("@")[0]
    netns.ip(lab.switch, [f"link set dev {port} master {lan}"])

    commands = [f"address flush dev {interface} scope global"]
    for version, length in ((4, 29), (6, 64)):
        address, gateway = (
            lab.ip(beside, version) + 1,
            lab.nodes[router]["interfaces"][lan][f"ipv{version}"],
        )
        lab.nodes[host][f"ipv{version}"] = str(address)
        commands += [f"address add {address}/{length} dev {interface}" + " nodad" * (version == 6)]
        commands += [
            f"route replace {ip_address(gateway).__class__(0)}/0 via {gateway} dev {interface}"
        ]
    # A new carrier makes the host report its groups again.
    routers.ip(
        lab, host, f"link set dev {interface} down", f"link set dev {interface} up", *commands
    )
    wait_until(lambda: interface in netns.with_link_local_address(lab.namespace(host)), "the link")
    wait_until(lambda: not routers.ip(lab, host, "address show tentative").count("inet6"), "DAD")
