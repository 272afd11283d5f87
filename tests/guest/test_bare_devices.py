"""The real PPP and tunnel devices, which carry IP with no Ethernet header."""

import pytest

from support import media, routers
from support.media import PATIENT

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("kind", ["oasis"])
@pytest.mark.parametrize("medium", ["ppp", "gre", "ip6gre", "sit", "ip6tnl", "xfrm", "vti6"])
def test_a_tunnel_serves_as_a_core_link_and_as_a_proxys_upstream(make_net, medium):
    media.check_core_and_upstream(make_net, medium, medium, **PATIENT)


@pytest.mark.parametrize("kind", ["oasis"])
@pytest.mark.parametrize("medium", ["ipip", "vti"])
def test_a_tunnel_for_ipv4_serves_as_a_proxys_upstream(make_net, medium):
    media.check_core_and_upstream(make_net, "gre", medium, [4], **PATIENT)


def test_every_protocol_delivers_over_ip6gre(make_net):
    """It is the hardest case: its addresses are 16 bytes long, and the kernel strips no header."""
    # With one spoke, no two receivers would share a link, and Xcast would forward no list.
    media.check(make_net, "ip6gre", "ip6gre", **PATIENT)


def test_a_tunnel_with_no_fixed_remote_end_says_why_it_is_not_served(make_lab):
    lab = make_lab(
        None, "tc", routers=["r"], hosts=["s"], links=[["s", "r"]], agent={"interfaces": ["to-*"]}
    )
    routers.ip(lab, "r", "link add name to-many type gre local 192.0.2.1 key 1")
    assert routers.wait_for_interface(lab, "r", "to-many", ingress="off")["notes"] == [
        "a tunnel with no fixed remote end: copies can leave by it, but none is taken from it"
    ]
