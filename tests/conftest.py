import contextlib
import itertools
import os
import re
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from fancastd import schema
from fancastd.kernel import syscall
from fanlab import builder
from fanlab.streams import KINDS
from fanlab.topology import Topology, read_topology, shipped
from fanlab.traffic import gather_on_one_core

pytest.register_assert_rewrite("support")
from support import promises, sbed, xbed  # noqa: E402
from support.multicast import Hosts  # noqa: E402
from support.testbed import TOPOLOGY, Testbed  # noqa: E402 - after its asserts are rewritten

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# scripts/test-kernel names these, under a kernel that has what they need.
collect_ignore = ["guest"]

IS_ROOT = os.geteuid() == 0
CLONE_NEWNS = 0x20000
_numbers = itertools.count()

# These long cases run only with --all. The usual run keeps another case of each test.
_SLOW_CASES = re.compile(
    r"test_a_group_of_100_000\[ipv6"
    r"|test_an_installed_copy_runs_the_demo\[git"
    r"|test_random_topologies\[tc-[1-9]|test_random_topologies\[xdp-[2-9]"
    r"|plane/test_(xcast_)?model\.py.*\btc\b"
    r"|plane/test_reverse_path\.py.*\btc\b"
    r"|test_kernel_policy\.py.*\[(xcast|source-multicast)-(address|source-port|out-udp|block)"
)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="the slow tests too")
    parser.addoption("--fuzz-seconds", type=float, help="for each fuzzer, in place of a short run")
    parser.addoption("--fuzz-seed", type=int, default=1)


def pytest_configure(config):
    """Each of several workers has labs that no other sees."""
    if IS_ROOT and hasattr(config, "workerinput"):
        syscall.checked(syscall.libc.unshare(CLONE_NEWNS))
        subprocess.run(["mount", "--make-rslave", "/"], check=True)
        for folder in ("/run/netns", "/run/fanlab", "/run/fancast"):
            subprocess.run(["mount", "--mkdir", "-t", "tmpfs", "tests", folder], check=True)


def pytest_collection_modifyitems(config, items):
    """An XDP lab loads and falls back on TC's programs too. So to keep the usual run short, it
    repeats the promises on TC alone for one protocol with a sender, and one with an edge."""

    def is_a_repeat(item):
        case = item.callspec.params if hasattr(item, "callspec") else {}
        is_on_tc = item.path.parent.name == "promises" and case.get("datapath") == "tc"
        return is_on_tc and case.get("kind") in set(KINDS) - {"source-multicast", "xcast+"}

    def is_left_out(item):
        is_slow = item.get_closest_marker("slow") or _SLOW_CASES.search(item.nodeid)
        return is_a_repeat(item) or is_slow

    if not config.getoption("all"):
        config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
        items[:] = itertools.filterfalse(is_left_out, items)


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and not IS_ROOT:
        pytest.skip("needs root")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and IS_ROOT and item.get_closest_marker("kernel"):
        report.outcome = "failed"
        report.longrepr = "as root, no kernel test may skip"
    return report


def _labs():
    made = []

    def make(topology=None, datapath="xdp", **fields):
        """A lab from a shipped topology's name, or from the fields of one."""
        base = read_topology(shipped(topology)).model_dump(exclude_unset=True) if topology else {}
        described = schema.validate(Topology, base | fields, "the test")
        made.append(builder.up(described, f"test-{os.getpid()}-{next(_numbers)}", datapath))
        if datapath == "xdp":
            gather_on_one_core(made[-1])
        return made[-1]

    yield make
    for lab in made:
        lab.down()


make_lab = pytest.fixture(_labs, name="make_lab")
make_module_lab = pytest.fixture(_labs, name="make_module_lab", scope="module")


@pytest.fixture(scope="module", params=["tc", "xdp"])
def datapath(request):
    return request.param


@pytest.fixture(scope="module")
def bed(make_module_lab, datapath):
    """Shared by a module's tests, which must leave it as it is."""
    return Testbed(make_module_lab(datapath=datapath, **TOPOLOGY), datapath)


@pytest.fixture
def make_bed(make_lab):
    return lambda datapath, **agent: Testbed(
        make_lab(datapath=datapath, agent=agent, **TOPOLOGY), datapath
    )


@pytest.fixture(params=xbed.FAMILIES, ids=str)
def family(request):
    return request.param


@pytest.fixture(scope="module", name="xbed")
def shared_xcast_bed(make_module_lab, datapath):
    return xbed.XcastBed(make_module_lab(datapath=datapath, **xbed.fields()), datapath)


@pytest.fixture
def make_xbed(make_lab):
    return lambda datapath="tc", **agent: xbed.XcastBed(
        make_lab(datapath=datapath, **xbed.fields(**agent)), datapath
    )


@pytest.fixture(scope="module", name="sbed")
def shared_source_multicast_bed(make_module_lab, datapath):
    return sbed.SmBed(make_module_lab(datapath=datapath, **sbed.fields()), datapath)


@pytest.fixture(params=[4, 6], ids="ipv{}".format)
def version(request):
    return request.param


@pytest.fixture
def hosts():
    with Hosts() as made:
        yield made


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def make_net(make_lab, kind):
    with contextlib.ExitStack() as stack:
        yield lambda datapath="xdp", **fields: stack.enter_context(
            promises.Net(make_lab(datapath=datapath, **promises.fields(kind, **fields)), kind)
        )
