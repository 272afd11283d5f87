"""Starting, stopping, upgrading and detaching."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from fancastd.kernel import compiler, hooks
from fancastd.kernel.netlink import Netlink
from fanlab import bench, netns
from fanlab.bench.tools import Bare
from support import commands, routers
from support.packets import GOOD, GOOD_COPIES, PARAMETER_PROBLEM
from support.releases import next_release
from support.routers import attached
from support.streams import Stream

pytestmark = pytest.mark.kernel

ONE_ROUTER = {
    "routers": ["r"],
    "hosts": ["s", "e1", "e2"],
    "links": [["s", "r"], ["r", "e1"], ["r", "e2"]],
}


@pytest.fixture
def bare_router(make_lab):
    """A router with a configuration and no agent. It must be just as bare afterwards."""
    lab = make_lab(**ONE_ROUTER)
    agent = lab.agent("r")
    agent.detach()
    with lab.inside("r"):
        yield agent
    assert attached(lab) == {}
    assert not agent.state.directory.exists()


def refused_run(agent, **options):
    return commands.error("fancastd", "run", "--config", agent.config_path, **options)


def test_a_bad_configuration_changes_nothing(bare_router):
    bare_router.config_path.write_text('interfaces = ["to-s"]\nprotocols = []\nspeed = 11\n')
    assert "unknown key 'speed'" in refused_run(bare_router)


def test_missing_privileges_change_nothing(bare_router):
    message = refused_run(bare_router, status=1, prefix=commands.without("net_admin"))
    assert message == "fancastd: this needs CAP_NET_ADMIN: run it as root, with sudo\n"


def test_missing_bcc_changes_nothing_and_pypis_bcc_is_not_taken_for_it(bare_router, tmp_path):
    (tmp_path / "bcc").mkdir()
    (tmp_path / "bcc/__init__.py").touch()
    hide = (
        "unshare",
        "--mount",
        "sh",
        "-c",
        f'mount -t tmpfs none {compiler.find_bcc()} && exec "$@"',
        "-",
    )
    message = refused_run(
        bare_router, status=1, prefix=hide, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert (
        "bcc is missing: install the distribution's package (apt install python3-bpfcc)" in message
    )


def test_a_metrics_port_in_use_changes_nothing(bare_router):
    with socket.create_server(("127.0.0.1", 9753)):
        message = refused_run(bare_router, status=1)
    assert "cannot serve metrics on 127.0.0.1:9753: Address already in use" in message


def test_show_and_detach_say_when_nothing_is_attached(bare_router):
    assert "fancast is not attached here" in commands.error("fancastd", "show", status=1)
    assert commands.run("fancastd", "detach").stdout == "nothing was attached\n"


def test_it_compiles_with_no_cache_and_no_kernel_headers(monkeypatch, tmp_path):
    monkeypatch.setattr(compiler, "CACHE", tmp_path / "cache")
    image = compiler.compile_image()
    assert {"fancast_tc", "fancast_xdp", "tc_meadcast", "xdp_meadcast"} <= set(image.programs)


def test_a_damaged_cache_is_compiled_anew(monkeypatch, tmp_path):
    monkeypatch.setattr(compiler, "CACHE", tmp_path / "cache")
    small = Path(bench.__file__).with_name("bare.c")
    image = compiler.compile_image(small)
    (cached,) = compiler.CACHE.glob("*.json")
    cached.write_text("{damaged")
    assert compiler.compile_image(small) == image
    assert json.loads(cached.read_text())


def test_a_second_agent_and_a_detach_are_refused_while_one_runs(make_lab):
    lab = make_lab(**ONE_ROUTER)
    agent = lab.agent("r")
    expected = f"fancastd: an agent is running here (pid {agent.pid()}): stop it first\n"
    with lab.inside("r"):
        assert refused_run(agent, status=1) == expected
        assert commands.error("fancastd", "detach", status=1) == expected
    assert len(attached(lab)) == 3


def test_no_datagram_is_lost_through_a_kill_a_stop_and_restarts(make_lab, datapath):
    lab = make_lab(datapath=datapath, **ONE_ROUTER)
    agent = lab.agent("r")
    with Stream(lab, discovery_interval=0.2) as stream:
        with stream.flowing():
            for step in (agent.kill, agent.start, agent.stop, agent.start, agent.kill):
                stream.wait_for_more()
                step()
        stream.check()
        assert stream.sender.statistics.unicast_packets == 0
    assert routers.counts(lab, "r", "packets")["replicated"] == len(stream.sent)
    with lab.inside("r"):
        assert "not running; forwarding goes on" in commands.run("fancastd", "show").stdout


def test_state_outlives_an_agent_that_ran_under_ip_netns_exec(make_bed):
    bed = make_bed("tc")
    bed.agent.detach()
    inside = (netns.ip_program(), "netns", "exec", bed.lab.namespace("r"))
    command = commands.command("fancastd", "run", "--config", bed.agent.config_path)
    with subprocess.Popen([*inside, *command]) as process:
        try:
            bed.agent.wait_started(process.pid, lambda: process.poll() is None)
            assert commands.report("fancastd", "show", prefix=inside)["pid"] == process.pid
        finally:
            process.kill()
    bed.refresh()
    bed.check(GOOD, "replicated", GOOD_COPIES)
    commands.run("fancastd", "detach", prefix=inside)
    assert str(bed.agent.state.directory) not in Path("/proc/self/mounts").read_text()


def test_a_bad_reload_keeps_the_last_good_configuration(make_bed):
    bed = make_bed("xdp")
    bed.agent.config_path.write_text('interfaces = ["to-a"]\nprotocols = ["nothing"]\n')
    routers.hang_up(bed.agent, "the last good configuration stays in force")
    assert "not 'nothing'" in bed.agent.log_path.read_text()
    bed.check(GOOD, "replicated", GOOD_COPIES)


def test_a_reload_moves_between_back_ends_and_interfaces(make_bed):
    bed = make_bed("xdp")
    routers.reconfigure(bed.agent, datapath="tc", interfaces=["to-s"])
    assert attached(bed.lab) == {"to-s": ["fancast_tc"]}
    assert bed.check(GOOD, "replicated", GOOD_COPIES).backends() == {"tc"}


def test_an_upgrade_that_changes_a_map_loses_no_datagram_and_no_count(
    make_lab, datapath, tmp_path, monkeypatch
):
    lab = make_lab(datapath=datapath, **ONE_ROUTER)
    agent = lab.agent("r")
    (old_pins,) = (agent.state.directory / "bpf").glob("*/")
    upgraded = next_release(tmp_path)
    with Stream(lab) as stream:
        with stream.flowing():
            agent.stop()
            monkeypatch.setenv("PYTHONPATH", upgraded["PYTHONPATH"])
            agent.start()
        stream.check()
    (new_pins,) = (agent.state.directory / "bpf").glob("*/")
    assert new_pins != old_pins
    assert routers.counts(lab, "r", "packets")["replicated"] == len(stream.sent)


def test_state_of_a_later_format_is_refused_and_can_still_be_detached(make_bed):
    bed = make_bed("xdp")
    bed.check(GOOD, "replicated", GOOD_COPIES)
    bed.agent.stop()
    manifest = bed.agent.state.directory / "state.json"
    manifest.write_text(json.dumps({"format": 99}))
    with bed.lab.inside("r"):
        assert "has format 99, and this release reads 1" in refused_run(bed.agent, status=1)
        bed.check(GOOD, "replicated", GOOD_COPIES)
        assert commands.report("fancastd", "detach") == {
            "detached": ["to-s", "to-a", "to-b", "to-c"]
        }
    assert attached(bed.lab) == {}
    assert not bed.agent.state.directory.exists()
    bed.check(GOOD, None, [], errors=[PARAMETER_PROBLEM])


def test_other_programs_on_the_hooks_keep_working_and_survive_a_detach(make_bed):
    bed = make_bed("xdp")
    bed.agent.detach()
    with contextlib.closing(Bare(payload_len=1000)) as other:
        for program in ("tc_sink", "xdp_sink"):
            other.attach(program, bed.lab.namespace("r"), ["to-s"])
        bed.agent.start()
        bed.refresh()
        assert attached(bed.lab)["to-s"] == ["xdp_sink", "fancast_tc", "tc_sink"]
        assert routers.interface_status(bed.lab, "r", "to-s")["notes"] == [
            "another XDP program is attached"
        ]
        bed.check(GOOD, "replicated", GOOD_COPIES)
        bed.agent.detach()
        assert attached(bed.lab) == {"to-s": ["xdp_sink", "tc_sink"]}


def test_the_hook_for_kernels_without_tcx_attaches_once_and_detaches(make_bed):
    bed = make_bed("tc")
    bed.agent.stop()
    program = bed.generation.objects.programs["fancast_tc"]
    with bed.lab.inside("r"), contextlib.closing(Netlink()) as netlink:
        (link,) = (link for link in netlink.links() if link.name == "to-s")
        hooks.tc_hook(netlink).detach(link)
        clsact = hooks.Clsact(netlink)
        clsact.attach(link, program)
        clsact.attach(link, program)
        bed.check(GOOD, "replicated", GOOD_COPIES)
        assert [clsact.detach(link), clsact.detach(link)] == [True, False]
    bed.check(GOOD, None, [], errors=[PARAMETER_PROBLEM])


def test_the_library_imports_none_of_the_heavy_packages():
    heavy = "{'bcc', 'scapy', 'pyroute2', 'pydantic', 'fancastd', 'fanlab'}"
    code = f"import sys, fancast.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
