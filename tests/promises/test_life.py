"""Forwarding outlives the agent: every protocol, on both back ends, under numbered streams."""

import contextlib
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fanlab.streams import NATIVE
from fanlab.traffic import Receiver
from fanlab.waiting import wait_until
from support import commands, routers
from support.releases import broken_release, next_release

pytestmark = pytest.mark.kernel

PAIR = {
    "routers": ["r0", "r1"],
    "hosts": ["s", "e0", "e1", "e2"],
    "links": [["s", "r0"], ["r0", "e0"], ["r0", "r1"], ["r1", "e1", "e2"]],
}


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    return [make(tmp_path_factory.mktemp("release")) for make in (next_release, broken_release)]


def refused(lab, agent, **options):
    with lab.inside(agent.node):
        return commands.error("fancastd", "run", "--config", agent.config_path, status=1, **options)


def test_nothing_is_lost_or_doubled_through_an_agents_life(
    make_net, datapath, releases, monkeypatch
):
    net = make_net(datapath, **PAIR)
    lab, agents = net.lab, [net.lab.agent(router) for router in net.capable]
    net.open(members=["e0", "e1", "e2"])
    net.settle()

    def step(action, which=agents):
        for agent in which:
            action(agent)
            net.wait_for_more()

    def reload_badly(agent):
        good = agent.config_path.read_text()
        agent.config_path.write_text(good + "\nspeed = 11\n")
        routers.hang_up(agent, "the last good configuration stays in force")
        agent.config_path.write_text(good)

    def upgrade(agent):
        (old,) = (agent.state.directory / "bpf").glob("*/")
        agent.stop()
        agent.start()
        (new,) = (agent.state.directory / "bpf").glob("*/")
        assert new != old

    with net.flowing():
        step(lambda agent: agent.kill())
        step(lambda agent: agent.start())
        step(lambda agent: routers.reconfigure(agent, limits={"replies_per_second": 9999}))
        step(reload_badly)
        assert "an agent is running here" in refused(lab, agents[0])
        agents[1].stop()
        assert "the kernel refused" in refused(lab, agents[1], env=os.environ | releases[1])
        step(lambda agent: agent.start(), agents[1:])
        monkeypatch.setenv("PYTHONPATH", releases[0]["PYTHONPATH"])
        step(upgrade)
    net.check_in_any_order()
    net.settle()
    net.deliver()


@pytest.mark.parametrize("kind", NATIVE, scope="module")
def test_a_crash_in_the_middle_of_a_join_leaves_no_gap(make_net):
    """A pipe holds the agent after the join has taken effect, and before groups.json has it."""
    net = make_net("xdp", agent={"edge": {"response_interval": 0.5}})
    (stream,) = net.open(members=["e1"], versions=[6])
    if net.kind == "ccsm":  # MLD is recorded too, and would hold the agent before the join
        net.enter_context(Receiver(net.lab, "e4", stream.port + 1, 6, stream.group).socket)
    agent = net.lab.agent("r2")
    pipe, waits_in = (
        agent.state.directory / "groups.json.partial",
        Path(f"/proc/{agent.pid()}/wchan"),
    )
    with net.flowing(), ThreadPoolExecutor() as pool:
        net.wait_for_more(400)  # until its neighbours' hellos bring no news to record
        wait_until(lambda: has_made_pipe(pipe), "the agent's last write")
        joining = pool.submit(stream.join, "e4")
        wait_until(lambda: waits_in.read_text() in ("wait_for_partner", "fifo_open"), "the write")
        net.wait_for_more(50)
        agent.kill()
        pipe.unlink()
        agent.start()
        joining.result()
        numbers = stream.members["e4"].numbers
        restarted = len(stream.sent_at)
        wait_until(lambda: numbers and numbers[-1] > restarted + 50, "the new member's stream")
    assert sorted(numbers) == list(range(min(numbers), max(numbers) + 1))
    net.check_in_any_order("e1")


def has_made_pipe(path):
    with contextlib.suppress(FileExistsError):
        os.mkfifo(path)
    return path.is_fifo()


@pytest.mark.parametrize("kind", ["ccsm"], scope="module")
def test_the_agent_keeps_only_the_capabilities_that_it_needs(make_net):
    """CCSM has the most threads. A reload must still be able to load, attach and detach."""
    net = make_net("tc", **PAIR)
    agent = net.lab.agent("r1")
    net.open(members=["e1", "e2"])
    for datapath in ("xdp", "tc"):
        routers.reconfigure(agent, datapath=datapath, protocols=["ccsm", "xcast"])
        assert len(routers.attached(net.lab, "r1")["to-r0"]) == (2 if datapath == "xdp" else 1)
        net.deliver()

    held = {}
    for task in Path(f"/proc/{agent.pid()}/task").iterdir():
        status = dict(re.findall(r"(\w+):\t(.*)", (task / "status").read_text()))
        sets = (int(status[name], 16) for name in ("CapEff", "CapPrm", "CapInh", "CapAmb"))
        held[int(task.name)] = {bit for bits in sets for bit in range(64) if bits >> bit & 1}
        assert status["NoNewPrivs"] == "1"
    # capabilities(7): DAC_READ_SEARCH, NET_BIND_SERVICE, NET_ADMIN, NET_RAW, PERFMON and BPF.
    assert held.pop(agent.pid()) == {2, 10, 12, 13, 38, 39}
    assert len(held) >= 3
    assert all(bits == {2} for bits in held.values())
