"""Machines built by hand from namespaces and veth pairs, with none of the lab's settings."""

import contextlib
import itertools
import os
import subprocess

from fanlab import netns, toml
from fanlab.agent import Agent
from fanlab.waiting import wait_until

_numbers = itertools.count()


class Machine:
    def __init__(self, folder):
        self.name = f"test-hand-{os.getpid()}-{next(_numbers)}"
        netns.ip(None, [f"netns add {self.name}"])
        self.agent = Agent(self.name, self.name, folder)
        self.key_file = folder / "domain.key"
        self.key_file.touch(mode=0o600)
        self.key_file.write_text("0123456789abcdef" * 4)
        self.ip("link set lo up")
        self.sysctl({"ipv6/conf/default/accept_dad": 0})

    def close(self):
        if self.agent.state.directory.exists():
            self.agent.detach()
        netns.ip(None, [f"netns del {self.name}"])

    def inside(self):
        return netns.entered(self.name)

    def ip(self, *commands):
        return netns.ip(self.name, commands)

    def sysctl(self, settings):
        netns.sysctl(self.name, settings)

    def forward(self, value=1):
        self.sysctl({"ipv4/conf/all/forwarding": value, "ipv6/conf/all/forwarding": value})

    def shell(self, command):
        with self.inside():
            subprocess.run(command, shell=True, check=True, capture_output=True)

    def connect(self, port, addresses, other, far_port, far_addresses=()):
        self.ip(f"link add {port} type veth peer name {far_port} netns {other.name}")
        ends = ((self, port, addresses), (other, far_port, far_addresses))
        for machine, name, own in ends:
            machine.ip(*(f"address add {a} dev {name}" for a in own), f"link set {name} up")
        wait_until(
            lambda: all(name in netns.with_link_local_address(m.name) for m, name, _ in ends),
            "the link to come up",
        )

    def write(self, config):
        self.agent.config_path.write_text(toml.dumps(config))
        return self.agent.config_path


@contextlib.contextmanager
def machines(folder, count):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(contextlib.closing(Machine(folder))) for _ in range(count)]
