"""Gives an interface a rate and a bounded queue, as a real link has and a veth lacks."""

import subprocess

from fancast.errors import FancastError
from fancast.wire.ip import ETHERNET_LEN
from fanlab import netns
from fanlab.programs import program
from fanlab.topology import LinkRate

# After a pause, this many seconds' worth of traffic may leave at once. With less, a timer that
# fires late would keep the link below its rate.
_BURST_TIME = 0.001


def shape(namespace: str, interface: str, rate: LinkRate, mtu: int) -> None:
    """A token bucket sets the pace, and a first-in, first-out queue holds what must wait.

    Both stay in place while the interface is down.
    """
    bits = round(rate.mbit * 1e6)
    burst = max(2 * (mtu + ETHERNET_LEN), round(bits / 8 * _BURST_TIME))
    bucket = f"tbf rate {bits} burst {burst} limit {burst}"
    commands = (
        f"qdisc replace dev {interface} root handle 1: {bucket}\n"
        f"qdisc replace dev {interface} parent 1:1 handle 2: pfifo limit {rate.queue}\n"
    )
    with netns.entered(namespace):
        done = subprocess.run(
            [program("tc", "iproute2"), "-batch", "-"],
            input=commands,
            capture_output=True,
            text=True,
            check=False,
        )
    if done.returncode:
        cause = done.stderr.strip().partition("\n")[0]
        raise FancastError(f"cannot give {interface} a rate, which needs sch_tbf: {cause}")
