"""Lockdown lasts until the guest ends, so this file's name makes it the last to run."""

import subprocess
from pathlib import Path

import pytest

from support import policy
from support.media import PATIENT
from support.policy import MEMBERS, PAIR, fill, reached

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("kind", ["meadcast"], scope="module")
def test_policies_hold_where_programs_may_not_read_the_kernel(make_net):
    subprocess.run(["mount", "-t", "securityfs", "security", "/sys/kernel/security"], check=True)
    Path("/sys/kernel/security/lockdown").write_text("confidentiality")

    net = make_net("xdp", **PAIR, **PATIENT)
    (stream,) = net.open(members=MEMBERS)
    net.settle()
    net.wait_for_back_end("xdp", "r1")
    assert "need a running agent" in net.lab.agent("r1").log_path.read_text()
    with policy.ipsec(net.lab, "r1", 6, fill("policy add dst {e1} dir out {tunnel}", net.lab, 6)):
        policy.wait_until_read(net.lab, "r1", ipsec_policies=1)
        assert reached(stream, ["e0", "e2", "e3"]) == ["e0", "e2", "e3"]
