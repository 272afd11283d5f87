"""The controller against real etcd servers: large, guarded by passwords, shared, full and away."""

import contextlib
import signal
import subprocess

import pytest

from fancastd.controller.etcd import PAGE
from fanlab.waiting import wait_until
from support.controllers import (
    Controller,
    free_port,
    secret_of,
    share_secrets,
    stored_registry,
    write_secret,
)
from support.etcd import Etcd, b64

GROUP = "/groups/ff18::1"


@pytest.fixture
def keep(tmp_path):
    """Closes what it is given when the test ends."""
    share_secrets(tmp_path)
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.mark.parametrize("hosts", [PAGE // 2 + 1, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_registry_of_many_pages_is_loaded_whole_and_its_group_deleted(tmp_path, keep, hosts):
    etcd = keep(Etcd(tmp_path))
    etcd.store(stored_registry(hosts))
    mmc = keep(Controller(tmp_path, etcd=etcd.settings()))
    mmc.wait_until_leading(300)
    counts = mmc.counts()
    assert (counts["hosts"], counts["registrations"], counts["groups"]) == (hosts, hosts, 1)

    mmc.call(secret_of(hosts - 1), "POST", f"{GROUP}/deletion", {"token": secret_of(hosts)})
    mmc.process.terminate()  # with most of the registrations still in etcd
    assert mmc.process.wait(60) == 0
    mmc.start()
    mmc.wait_until_leading(300)
    assert mmc.counts() == counts | {"registrations": 0, "groups": 0, "tokens": 0}
    wait_until(lambda: etcd.count("/fancast/documents/") == hosts, "the rest to be deleted", 600)


def test_each_fault_of_authentication_is_logged_once_and_mended_without_a_restart(tmp_path, keep):
    etcd = keep(Etcd(tmp_path))
    etcd.add_user("mmc", " pass wörd ")
    etcd.require_users()
    nameless = keep(Controller(tmp_path, etcd=etcd.settings()))
    password = write_secret(tmp_path / "password", "a guess\n")
    mmc = keep(Controller(tmp_path, etcd=etcd.settings(user="mmc", password_file=password)))
    mmc.wait_for_line(f"cannot lead: etcd refuses the user 'mmc' with the password in {password}")
    write_secret(tmp_path / "password", " pass wörd \r\n")
    mmc.wait_for_line("grant it a role with readwrite on the prefix /fancast/")
    etcd.allow("mmc", "/fancast/")
    mmc.wait_until_leading()
    mmc.enrol("host")

    line = "cannot lead: etcd has authentication on: set etcd.user and etcd.password_file"
    nameless.wait_for_line(line)
    assert nameless.log.read_text().count(f"{line}\n") == 1
    assert "wörd" not in mmc.log.read_text()


@pytest.mark.slow
def test_a_leader_goes_on_as_authentication_is_switched_on_and_its_tokens_expire(tmp_path, keep):
    """Unlike etcd's simple tokens, signed ones expire even while they are in use."""
    make_key = ["openssl", "ecparam", "-genkey", "-name", "prime256v1", "-noout"]
    key = write_secret(tmp_path / "jwt", subprocess.check_output(make_key, text=True))
    etcd = keep(Etcd(tmp_path, f"--auth-token=jwt,priv-key={key},sign-method=ES256,ttl=2s"))
    etcd.add_user("mmc", "secret")
    etcd.allow("mmc", "/fancast/")
    password = write_secret(tmp_path / "password", "secret")
    settings = etcd.settings(user="mmc", password_file=password, lease=30, history=0.1)
    mmc = keep(Controller(tmp_path, etcd=settings))
    mmc.wait_until_leading()
    etcd.require_users()
    mmc.enrol("with-a-first-token")
    later = etcd.must("auth/authenticate", name="root", password=etcd.root_password)["token"]
    wait_until(lambda: not etcd.accepts(later), "a later token than the controller's to expire")
    mmc.enrol("after-it-expired")
    etcd.add_user("other", "secret")  # which outdates every token
    mmc.enrol("after-the-users-changed")
    assert "cannot lead" not in mmc.log.read_text()
    mmc.wait_for_line("etcd may hold other programs' keys")  # it may not look


@pytest.mark.slow
def test_a_password_and_a_client_certificate_work_together_over_tls(tmp_path, keep):
    def certify(name, subject, options):
        command = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        command += f" -subj {subject} -keyout {name}.key -out {name}.pem {options}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        stem = tmp_path / name
        return {"certificate_file": f"{stem}.pem", "key_file": f"{stem}.key"}

    ca, signed = certify("ca", "/CN=ca", "")["certificate_file"], "-CA ca.pem -CAkey ca.key"
    own = certify("etcd", "/O=etcd", f"{signed} -addext subjectAltName=IP:127.0.0.1")
    url = f"https://127.0.0.1:{free_port()}"
    flags = [f"--cert-file={own['certificate_file']}", f"--key-file={own['key_file']}"]
    flags += [f"--trusted-ca-file={ca}", "--client-cert-auth"]
    etcd = keep(Etcd(tmp_path, *flags, tls_url=url))
    etcd.add_user("mmc", "secret")
    etcd.allow("mmc", "/fancast/")
    etcd.require_users()
    login = {"urls": [url], "user": "mmc"}
    login["password_file"] = write_secret(tmp_path / "password", "secret")

    def start(**settings):
        return keep(Controller(tmp_path, etcd=login | settings))

    start().wait_for_line("certificate verify failed")
    start(ca_file=ca, **certify("named", "/CN=mmc", signed)).wait_for_line("with a common name")
    mmc = start(ca_file=ca, **certify("nameless", "/O=fancast", signed))
    mmc.wait_until_leading()
    mmc.enrol("host")


@pytest.mark.parametrize(
    ("neighbour", "compact", "compacts"),
    [
        (None, "auto", True),
        ("/registry/pods", "auto", False),
        pytest.param("/apisix/routes", "auto", False, marks=pytest.mark.slow),
        pytest.param("/registry/pods", "always", True, marks=pytest.mark.slow),
    ],
)
def test_a_shared_etcd_is_compacted_only_on_request(tmp_path, keep, neighbour, compact, compacts):
    etcd = keep(Etcd(tmp_path))
    if neighbour:
        etcd.must("kv/put", key=b64(neighbour), value=b64("theirs"))
    mmc = keep(Controller(tmp_path, etcd=etcd.settings(compact=compact, history=0.1)))
    mmc.wait_until_leading()
    old = etcd.revision()
    mmc.enrol("host")
    if compacts:
        wait_until(lambda: not etcd.has_revision(old), "a compaction")
    else:
        mmc.wait_for_line("does not compact it: run etcd with --auto-compaction-retention")
        assert etcd.has_revision(1)
    assert etcd.count("/fancast/documents/") == 1


def test_with_a_full_etcd_the_leader_still_serves_and_expels_and_then_recovers(tmp_path, keep):
    etcd = keep(Etcd(tmp_path, f"--quota-backend-bytes={2**20}"))
    mmc = keep(Controller(tmp_path, etcd=etcd.settings(lease=30)))
    mmc.wait_until_leading()
    staying, going = mmc.enrol("staying"), mmc.enrol("going")
    junk = {"key": b64("junk"), "value": b64("x" * 2**16)}
    wait_until(lambda: "space exceeded" in str(etcd.call("kv/put", **junk)), "a full etcd")

    refusal = mmc.call(mmc.operator, "POST", "/enrolments", {"name": "new"}, status=503)
    assert "the controller's store is full" in refusal["detail"]
    mmc.wait_for_line("etcd is full: free space with etcdctl compact")
    mmc.call(mmc.operator, "DELETE", "/enrolments/going")
    mmc.call(going, "GET", "/service", status=401)
    mmc.call(staying, "GET", "/service")
    assert etcd.count("/fancast/documents/") == 1

    etcd.must("kv/deleterange", key=junk["key"])
    etcd.must("kv/compaction", revision=etcd.revision(), physical=True)
    etcd.must("maintenance/defragment")
    for alarm in etcd.must("maintenance/alarm", action="GET")["alarms"]:
        etcd.must("maintenance/alarm", action="DEACTIVATE", **alarm)
    mmc.enrol("new")
    assert "no longer leading" not in mmc.log.read_text()


@pytest.mark.slow
def test_a_controller_says_why_it_cannot_lead_and_leads_once_it_can(tmp_path, keep):
    etcd = keep(Etcd(tmp_path))
    damaged = b64("/fancast/documents/group/1")
    etcd.must("kv/put", key=damaged, value=b64("{"))
    etcd.close()
    mmc = keep(Controller(tmp_path, etcd=etcd.settings()))
    mmc.wait_for_line(f"cannot lead: etcd does not answer at {etcd.url} (Connection refused)")
    etcd.start()
    mmc.wait_for_line("cannot lead: etcd's key /fancast/documents/group/1 is damaged")
    etcd.must("kv/deleterange", key=damaged)
    mmc.wait_until_leading()

    etcd.must("kv/deleterange", key=b64("/fancast/leader"))  # its lease lives on
    assert mmc.raw(mmc.operator, "POST", "/v1/enrolments", b'{"name": "host"}')[0] == 503
    mmc.wait_until_leading()
    mmc.enrol("host")


@pytest.mark.slow
def test_a_lease_that_ends_during_a_load_lets_no_stale_registry_lead(tmp_path, keep):
    etcd = keep(Etcd(tmp_path))
    etcd.store(stored_registry(4 * PAGE))
    first = keep(Controller(tmp_path, etcd=etcd.settings()))
    wait_until(lambda: etcd.count("/fancast/leader"), "its claim", 60)
    first.process.send_signal(signal.SIGSTOP)
    second = keep(Controller(tmp_path, etcd=etcd.settings()))
    second.wait_until_leading()
    second.call(second.operator, "DELETE", "/enrolments/host0")
    second.close()
    first.process.send_signal(signal.SIGCONT)
    first.wait_until_leading()
    first.call(secret_of(0), "GET", "/service", status=401)
    assert first.counts()["hosts"] == 4 * PAGE - 1
