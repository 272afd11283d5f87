"""The testbed for Xcast, in both IP versions.

The hosts a and b announce that they take Xcast, and c does not. Of the networks behind c, one
is reached through a tunnel. The link to b is narrow.
"""

from collections import Counter
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from fancastd import show
from fanlab.waiting import wait_until
from support import routers, spec, xspec
from support.testbed import TOPOLOGY, Testbed

NETWORKS = {"a": 0xA, "b": 0xB, "c": 0xC, "tunnel": 0xE, "back": 5, "nowhere": 0xDE}
HOSTS = {"a": "a", "b": "b", "c": "c", "tunnel": "c", "back": "s"}
NARROW = 1400


@dataclass(frozen=True)
class Family:
    version: int
    sender: str
    router: str
    forbidden: str
    group: str
    ssm_group: str

    def __str__(self):
        return f"ipv{self.version}"

    def at(self, network, *hosts):
        """The addresses of hosts in one of the networks, by their numbers."""
        number = NETWORKS[network]
        form = f"198.19.{number}.{{}}" if self.version == 4 else f"2001:db8:{number:x}::{{:x}}"
        return [form.format(host) for host in hosts]

    def prefix(self, network):
        return self.at(network, 0)[0] + ("/24" if self.version == 4 else "/48")

    def host(self, name):
        """On its link."""
        number = "sabc".index(name)
        if name == "s":
            return self.sender
        return f"198.18.0.{4 * number + 2}" if self.version == 4 else f"2001:db8:{number + 1}::2"

    def link_address(self, name):
        return self.host(name) if self.version == 4 else "fe80::ffff:ffff:ffff:fffe"

    @property
    def tunnel_end(self):
        return self.at("c", 200)[0]


IPV4 = Family(4, "198.18.0.1", "198.19.224.1", "203.0.113.1", "239.129.2.3", "232.1.2.3")
IPV6 = Family(6, "2001:db8:1::1", "2001:db8:ffff::1", "2001:db9::1", "ff15::1:2:3", "ff35::8000:1")
FAMILIES = (IPV4, IPV6)


def fields(**agent):
    tunnels = [{"to": f.tunnel_end, "prefixes": [f.prefix("tunnel")]} for f in FAMILIES]
    domain = {"hello_interval": 600, "tunnels": tunnels} | agent.pop("domain", {})
    limits = {"limits": {"reflections_per_second": 10**6}}
    mtus = [{"link": ["r", "b"], "mtu": NARROW}]
    return TOPOLOGY | {
        "protocol": "xcast",
        "mtus": mtus,
        "agent": limits | agent | {"domain": domain},
    }


class XcastBed(Testbed):
    roles = 1  # that its neighbours announce

    def __init__(self, lab, datapath):
        super().__init__(lab, datapath)
        self.key = (lab.directory / "domain.key").read_bytes().strip()
        commands = [f"route add {IPV6.prefix('tunnel')} via {IPV6.host('c')}"]
        commands += [f"route add {IPV4.forbidden} via {IPV4.host('a')}"]
        for network, host in HOSTS.items():
            gateway, mac = IPV4.host(host), self.captures[host].mac.hex(":")
            commands += [f"route add {IPV4.prefix(network)} via {gateway}"]
            commands += [f"neighbour replace {gateway} lladdr {mac} dev to-{host}"]
        routers.ip(lab, "r", *commands)
        with lab.inside("r"):
            Path("/proc/sys/net/ipv4/icmp_ratemask").write_text("0")
        routers.hang_up(self.agent, "reloaded")
        for family in FAMILIES:
            for host in "ab":
                self.announce(family, host, self.roles)
            end = family.tunnel_end
            body = xspec.hello(self.roles, 3600, bytes(6), end)
            self.tell("c", xspec.message(self.key, xspec.HELLO, body, end, family.router))

    def report(self):
        return show.report(self.agent.state)

    def messages(self):
        """What the agent has made of those that it received."""
        rows = self.agent.state.read("messages")["messages"]
        return Counter(
            {(r["kind"], r["outcome"]): r["count"] for r in rows if r["outcome"] != "sent"}
        )

    def tell(self, host, packet, outcome="accepted"):
        """Sends a control message, and waits for the agent to count it so."""

        def count():
            return sum(n for (_, name), n in self.messages().items() if name == outcome)

        before = count()
        self.send_to_group(host)(self.frame(packet, host))
        wait_until(lambda: count() > before, f"a message to be {outcome}: {self.messages()}", 5)

    def send_to_group(self, host):
        """Gives a frame its group's Ethernet address, if it is for a group."""
        send = self.captures[host].socket.send
        return lambda frame: send((spec.group_mac(frame[14:]) or frame[:6]) + frame[6:])

    def announce(self, family, host, roles=1, hold=3600):
        body = xspec.hello(roles, hold, self.captures[host].mac, family.host(host))
        to = "224.0.0.2" if family.version == 4 else "ff02::2"
        self.tell(host, xspec.message(self.key, xspec.HELLO, body, family.link_address(host), to))

    def join(self, family, host, *record):
        self.tell(host, xspec.report(family.link_address(host), record))

    def register(self, family, router, source, group, lifetime=600, outcome="accepted", **more):
        """As a router behind a does."""
        body = xspec.registration(router, lifetime, (source, group), **more)
        request = xspec.message(self.key, xspec.REQUEST, body, router, source or family.router)
        self.tell("a", request, outcome)

    def groups(self):
        """Each interface's groups, with their filters."""
        return {
            (link["interface"], ip_address(g["group"])): (g["mode"], *g["sources"])
            for link in self.report()["edge"]
            for g in link["groups"]
        }
