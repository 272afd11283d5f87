"""The Vagrantfile, and the labs that its machines run. Namespaces stand in for the machines."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import pytest

from fancast import FancastError
from fanlab import builder, netns
from fanlab.part import nic_address
from fanlab.streams import open_stream
from fanlab.topology import Topology, read_topology, shipped
from fanlab.waiting import wait_until
from support import routers

FOLDER = Path(__file__).parents[2] / "vagrant"


def vagrant(home, *arguments, topology=None):
    offline = {
        "VAGRANT_CHECKPOINT_DISABLE": "1",
        "VAGRANT_CWD": home,
        "VAGRANT_HOME": home / "home",
    }
    (home / "Vagrantfile").write_bytes((FOLDER / "Vagrantfile").read_bytes())
    named = {"FANCAST_TOPOLOGY": topology} if topology else {}
    return subprocess.run(
        ["vagrant", *arguments], env=os.environ | offline | named, capture_output=True, text=True
    )


@pytest.mark.parametrize("name", [None, "ring"])
def test_the_vagrantfile_is_valid(tmp_path, name):
    done = vagrant(tmp_path, "validate", "--ignore-provider", topology=name and shipped(name))
    assert "validated successfully" in done.stdout, done.stderr


def test_a_bad_topology_is_named(tmp_path):
    done = vagrant(tmp_path, "validate", "--ignore-provider", topology="absent.toml")
    assert (done.returncode, "cannot read" in done.stderr) == (1, True)


def test_each_router_gets_a_machine_with_the_nics_that_fanlab_looks_for(tmp_path):
    """Vagrant's own calls are recorded, and not made."""
    recorder = """
        class Recorder
          def define(name) = (puts("machine #{name}"); yield self)
          def network(_, **options) = puts(options[:mac])
          def method_missing(*, **) = self
        end
        module Vagrant; def self.configure(_) = yield(Recorder.new); end
        load "Vagrantfile"
    """
    topology = read_topology(path := shipped("demo"))
    (tmp_path / "Vagrantfile").write_bytes((FOLDER / "Vagrantfile").read_bytes())
    (tmp_path / "saved.toml").write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    env = os.environ | {"FANCAST_TOPOLOGY": "saved.toml"}
    said = subprocess.check_output(["ruby", "-e", recorder], cwd=tmp_path, env=env, text=True)
    expected = []
    for number, router in enumerate(topology.routers):
        shared = (
            n
            for n, link in enumerate(topology.links)
            if router in link and len({*link} & {*topology.routers}) > 1
        )
        expected += [f"machine {router}", *(nic_address(link, number).hex() for link in shared)]
    assert re.split("\n", said.strip()) == expected


@pytest.mark.kernel
@pytest.mark.parametrize("kind", ["meadcast", "oasis"])
def test_a_stream_crosses_machines_that_each_run_one_router(make_lab, kind, tmp_path):
    links = [["s", "a"], ["a", "b"], ["b", "c", "e1"], ["c", "e2", "e3"]]
    topology = Topology(
        protocol=kind, routers=["a", "b", "c"], hosts=["s", "e1", "e2", "e3"], links=links
    )
    machines = make_lab(
        routers=["a", "b", "c"], plain=["a", "b", "c"], links=[["a", "b"], ["b", "c"]]
    )
    for machine, other, link in (("a", "b", 1), ("b", "a", 1), ("b", "c", 2), ("c", "b", 2)):
        mac = nic_address(link, "abc".index(machine)).hex(":")
        routers.ip(machines, machine, f"link set dev to-{other} address {mac}")
    (key := tmp_path / "key").touch(0o600)
    key.write_text("k" * 32)

    with contextlib.ExitStack() as stack:
        parts = []
        for router in "abc":
            with machines.inside(router):
                name = f"{machines.name}-{router}"
                parts.append(
                    stack.enter_context(builder.up(topology, name, only=router, key_file=key))
                )
        assert [list(part.nodes) for part in parts] == [["a", "s"], ["b", "e1"], ["c", "e2", "e3"]]
        whole = parts[0]
        whole.nodes = {name: node for part in parts for name, node in part.nodes.items()}
        for part, router in zip(parts, "abc", strict=True):
            ports = set(part.nodes[router]["interfaces"])
            wait_until(
                lambda p=part, r=router, w=ports: (
                    w <= netns.with_link_local_address(p.namespace(r))
                ),
                "links",
            )
        stream = stack.enter_context(open_stream(whole, kind, "s", ["e1", "e2", "e3"]))
        stream.send(10)
        assert not stream.accounts()
        assert routers.counts(parts[2], "c", "packets")["replicated"] >= 10
        with machines.inside("a"), pytest.raises(FancastError, match="address 02:fc:00:02:00:01"):
            builder.up(topology, f"{machines.name}-again", only="a")
