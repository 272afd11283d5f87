"""One controller with many routers, many hosts, few open files, a stall, and a full disk."""

import contextlib
import json
import resource
import socket
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

import pytest

from fancast.ccsm.api import Connection
from fancastd.ccsm.protocol import Report, Status
from fancastd.controller.listener import raise_file_limit
from fancastd.controller.mmc import Mmc
from fancastd.controller.settings import Settings
from fancastd.controller.store import Sqlite
from fanlab.waiting import wait_until
from support.controllers import Controller, secret_of, stored_registry

slow = pytest.mark.slow


def rid(number):
    return str(ip_address("2001:db8:ffff::1") + number)


def limited(folder, soft, hard, **settings):
    prefix = ("prlimit", f"--nofile={soft}:{hard}")
    return contextlib.closing(Controller(folder, prefix, **settings))


@pytest.mark.parametrize(
    ("routers", "soft", "hard"),
    [
        (60, 128, 1024),
        (60, 128, 128),
        pytest.param(600, 1024, 4096, marks=slow),
        pytest.param(600, 1024, 1024, marks=slow),
    ],
)
def test_more_routers_than_open_files_allow_are_all_served(tmp_path, routers, soft, hard):
    """Each has two connections, as an agent does, and holds both until every router is served."""
    raise_file_limit()
    everyone = threading.Barrier(routers, timeout=120)

    def be_router(credential):
        with contextlib.ExitStack() as stack:
            reports, entries = (
                stack.enter_context(contextlib.closing(Connection([url], credential)))
                for _ in range(2)
            )
            report = {"status": {}}
            report["session"] = post(reports, "reports", report)["session"]
            post(reports, "reports", report | {"members": ["f" * 16]})
            fetched = post(entries, "entries", {"session": report["session"], "applied": 0})
            everyone.wait()
        return fetched["entries"]

    def post(connection, what, body):
        return connection.call("POST", f"/v1/router/{what}", body, timeout=60)

    with limited(tmp_path, soft, hard, routing={"report_interval": 60}) as mmc:
        url = f"http://127.0.0.1:{mmc.port}"
        credentials = [mmc.enrol(f"r{n}", address=rid(n)) for n in range(routers)]
        with ThreadPoolExecutor(routers) as pool:
            assert (
                list(pool.map(be_router, credentials)) == [{f"member/{'f' * 16}": None}] * routers
            )
        assert mmc.counts()["live_routers"] == routers
        assert resource.prlimit(mmc.process.pid, resource.RLIMIT_NOFILE) == (hard, hard)
        log = mmc.log.read_text()
        assert log.count(f"the limit of {hard} open files is nearly reached") == (soft == hard)
        assert len(log.splitlines()) < 10, log


@slow
def test_connections_that_say_nothing_keep_out_neither_a_client_nor_a_scrape(tmp_path):
    with limited(tmp_path, 128, 128) as mmc, contextlib.ExitStack() as stack:
        for _ in range(140):
            stack.enter_context(socket.create_connection(("127.0.0.1", mmc.port)))
        mmc.wait_for_line("raise LimitNOFILE")
        assert "fancast_mmc_leader 1" in mmc.raw("", "GET", "/metrics", port=mmc.metrics_port)[1]
        mmc.enrol("host")


@pytest.mark.parametrize("hosts", [250, pytest.param(100_000, marks=slow)])
def test_a_large_group_in_sqlite_is_loaded_described_and_deleted(tmp_path, hosts):
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as db, db:
        db.execute("CREATE TABLE documents (key TEXT PRIMARY KEY, value TEXT NOT NULL)")
        db.execute("PRAGMA user_version = 1")
        rows = ((key, json.dumps(value)) for key, value in stored_registry(hosts).items())
        db.executemany("INSERT INTO documents VALUES (?, ?)", rows)
    with contextlib.closing(Controller(tmp_path)) as mmc:
        owner = Connection([f"http://127.0.0.1:{mmc.port}"], secret_of(0))
        token = {"token": secret_of(hosts)}
        with contextlib.closing(owner):
            shown = owner.call("POST", "/v1/groups/ff18::1/description", token, timeout=120)
            assert {each["host"] for each in shown["members"]} == {f"host{n}" for n in range(hosts)}
            owner.call("POST", "/v1/groups/ff18::1/deletion", token, timeout=120)
        mmc.close()
        mmc.start()
        counts = mmc.counts()
        assert (counts["hosts"], counts["groups"], counts["registrations"]) == (hosts, 0, 0)


@pytest.fixture
def mmc(tmp_path):
    """An MMC made at time 0, with twenty routers enrolled, and a report interval of 1 s."""
    with contextlib.closing(Sqlite(str(tmp_path / "db"))) as store:
        made = Mmc(store, Settings(), b"key", 0)
        for number in range(20):
            made.registry.enrol(f"r{number}", rid(number))
        yield made


def hear(mmc, number, now):
    session = mmc.on_report(rid(number), Report(status=Status()), now).session
    mmc.on_report(rid(number), Report(session=session, status=Status(), members=[]), now)


def test_a_new_leader_waits_for_its_routers_however_long_it_loaded_and_while_they_come(mmc):
    for number in range(10):
        mmc.poll(60 + number)
        assert not mmc.routing.is_running
        hear(mmc, number, 60 + number)
    for now in range(70, 75):
        mmc.poll(now)
    assert mmc.routing.is_running


def test_a_stall_of_the_controller_makes_no_router_silent(mmc):
    hear(mmc, 0, 0)
    mmc.poll(30)
    assert mmc.routing.topology.live == {rid(0)}
    for now in range(31, 35):
        mmc.poll(now)
    assert mmc.routing.topology.live == set()


@slow
@pytest.mark.kernel
def test_with_a_full_disk_the_controller_serves_on_and_says_so(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=256k tmpfs {disk} && exec "$@"'
    prefix = ("unshare", "--mount", "sh", "-c", script, "-")
    with contextlib.closing(Controller(tmp_path, prefix, database=f"{disk}/db")) as mmc:
        answers = [
            mmc.call(mmc.operator, "POST", "/enrolments", {"name": f"host{n}"}, status=None)
            for n in range(60)
        ]
        assert "the controller's store is full" in answers[-1]["detail"]
        assert mmc.counts()["hosts"] == sum("credential" in answer for answer in answers) > 0
        assert mmc.log.read_text().count(f"the disk that holds {disk}/db is full") == 1


@pytest.mark.kernel
def test_the_controller_listens_on_an_address_that_comes_after_it(tmp_path):
    make = "req -x509 -nodes -newkey ed25519 -subj /CN=mmc -keyout key.pem -out mmc.pem"
    subprocess.run(["openssl", *make.split()], cwd=tmp_path, check=True, capture_output=True)
    tls = {"certificate_file": f"{tmp_path}/mmc.pem", "key_file": f"{tmp_path}/key.pem"}
    settings = {"listen": "[2001:db8::1]:9443", "tls": tls, "metrics": {"enabled": False}}
    with contextlib.closing(Controller(tmp_path, ("unshare", "--net"), **settings)) as mmc:
        assert "this machine lacks 2001:db8::1" in mmc.log.read_text()
        inside = ("nsenter", "--net", f"--target={mmc.process.pid}")
        for command in ("link set lo up", "address add 2001:db8::1/128 dev lo nodad"):
            subprocess.run([*inside, "ip", *command.split()], check=True)
        ask = [*inside, "openssl", "s_client", "-quiet", "-connect", "[2001:db8::1]:9443"]
        request = b"GET /v1/service HTTP/1.0\r\n\r\n"
        wait_until(
            lambda: b" 401 " in subprocess.run(ask, input=request, capture_output=True).stdout,
            "an answer",
        )
