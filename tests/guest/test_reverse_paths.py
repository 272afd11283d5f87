"""Route lookups differ from kernel to kernel, so the reverse-path check meets Debian's too."""

import pytest

from support import reverse_path

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("datapath", ["xdp"], scope="module")
@pytest.mark.parametrize("case", reverse_path.CASES)
def test_a_sender_is_believed_only_where_the_best_route_back_leads(xbed, family, case):
    reverse_path.check(xbed, family, case)
