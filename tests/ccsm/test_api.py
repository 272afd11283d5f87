"""The controller's HTTP API and its stores, through a real process on loopback."""

import contextlib
import itertools
import json
import os
import re
import signal
import sqlite3
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

from fancast import InputError, ccsm
from fancastd import schema
from fancastd.controller.settings import Settings
from fanlab.waiting import wait_until
from support import commands
from support.controllers import Controller, free_port, share_secrets
from support.etcd import Etcd

_names = (f"host{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def mmc(tmp_path_factory):
    limits = {"groups_per_host": 3, "tokens_per_group": 5}
    with contextlib.closing(Controller(tmp_path_factory.mktemp("mmc"), limits=limits)) as made:
        yield made


class Owner:
    def __init__(self, mmc, **group):
        self.mmc, self.name = mmc, next(_names)
        self.credential = mmc.enrol(self.name)
        made = mmc.call(self.credential, "POST", "/groups", group)
        self.group, self.token = made["group"], made["token"]

    def post(self, what, token=None, credential=None, status=200, **body):
        path, body = f"/groups/{self.group}/{what}", {"token": token or self.token, **body}
        return self.mmc.call(credential or self.credential, "POST", path, body, status=status)

    def grant(self, role="receiver", **more):
        return self.post("tokens", role=role, **more)["token"]


def test_the_procedures_of_section_3_3(mmc):
    owner, guest = Owner(mmc, version=4), mmc.enrol(name := next(_names))
    assert owner.group.startswith("239.19")
    token = owner.grant(seats=1)
    first = owner.post("registrations", token, guest)
    assert first["role"] == "receiver"
    assert owner.post("registrations", token, guest)["code"] == first["code"]
    assert "seats" in owner.post("registrations", token, status=403)["detail"]
    assert [member["host"] for member in owner.post("description")["members"]] == [name]
    owner.post("deregistrations", token, guest)
    assert owner.post("registrations", token)["code"] != first["code"]
    owner.post("deletion")
    owner.post("registrations", token, status=403)


def test_only_the_primary_source_authorises(mmc):
    owner = Owner(mmc)
    for token in (owner.grant("source"), owner.grant("receiver")):
        for what, body in (
            ("tokens", {"role": "receiver"}),
            ("revocations", {"id": token[:16]}),
            ("description", {}),
            ("deletion", {}),
        ):
            assert "only the primary" in owner.post(what, token, status=403, **body)["detail"]
    owner.post("revocations", id=owner.token[:16], status=409)
    owner.post("revocations", id=Owner(mmc).grant()[:16], status=404)


def test_a_wrong_expired_or_revoked_credential_is_refused(mmc):
    owner = Owner(mmc)
    revoked, expired = owner.grant(), owner.grant(lifetime=0.001)
    owner.post("revocations", id=revoked[:16])
    for token in (revoked, expired, owner.token[:-1], Owner(mmc).token, "\u2603"):
        assert (
            "wrong, revoked or expired" in owner.post("registrations", token, status=403)["detail"]
        )
    assert owner.post("description")["members"] == []

    owner.post("description", credential=owner.credential[:-1], status=401)
    owner.post("description", credential=owner.token, status=401)
    mmc.call(mmc.operator, "DELETE", f"/enrolments/{owner.name}")
    owner.post("description", status=401)


def test_a_group_ends_with_its_primary_token(mmc):
    owner = Owner(mmc, lifetime=0.5)
    assert owner.post("tokens", role="source")["expires"] < time.time() + 1
    again = {"group": owner.group}
    wait_until(
        lambda: "token" in mmc.call(owner.credential, "POST", "/groups", again, status=None), "it"
    )


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        (
            {"group": "239.1.1.1"},
            422,
            "this MMC serves ff18::/32, 239.192.0.0/14, and not 239.1.1.1",
        ),
        ({"group": "nonsense"}, 422, "group: value is not a valid"),
        ({"trees": 5}, 422, "trees: Input should be less than or equal to 4"),
        ({"policy": {"max_delay": -1}}, 422, "policy.max_delay"),
        ({"share": "ff18::dead"}, 403, "is not a group of this host's"),
        ({"colour": 1}, 422, "Extra inputs are not permitted"),
        (b'{"lifetime": NaN}', 422, "lifetime"),
        (b"{", 422, "JSON decode error"),
        (b"\xff", 400, "parsing the body"),
        (b"[" * 16000, 400, "parsing the body"),
        (b" " * 20000, 413, "at most 16,384 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_is_explained_and_changes_nothing(mmc, body, status, message):
    credential = mmc.enrol(next(_names))
    before = mmc.call(mmc.operator, "GET", "/status")["counts"]
    assert message in mmc.call(credential, "POST", "/groups", body, status=status)["detail"]
    assert mmc.call(mmc.operator, "GET", "/status")["counts"] == before


def test_limits(mmc):
    owner = Owner(mmc)
    assert (
        "exists"
        in mmc.call(owner.credential, "POST", "/groups", {"group": owner.group}, status=409)[
            "detail"
        ]
    )
    for _ in range(2):
        mmc.call(owner.credential, "POST", "/groups", {})
        owner.grant(), owner.grant()
    assert (
        "groups_per_host" in mmc.call(owner.credential, "POST", "/groups", {}, status=409)["detail"]
    )
    assert "tokens_per_group" in owner.post("tokens", role="source", status=409)["detail"]
    assert mmc.raw(owner.credential, "POST", "/v1/groups", iter([b"{}"]))[0] == 413


def test_a_flood_from_one_host_is_refused_and_spares_another(tmp_path):
    with contextlib.closing(Controller(tmp_path, limits={"requests_per_second": 2})) as mmc:
        flooder, other = mmc.enrol("flooder"), mmc.enrol("other")
        assert 429 in [mmc.raw(flooder, "GET", "/v1/service")[0] for _ in range(50)]
        mmc.call(other, "GET", "/service")


def test_every_operation_is_described_guarded_and_proof_against_odd_bodies(mmc):
    owner = Owner(mmc)
    callers = {
        "operator": mmc.operator,
        "hosts": owner.credential,
        "routers": mmc.enrol("r", address="2001:db8::1"),
    }
    assert json.loads(commands.run("fancastd", "controller", "--openapi").stdout) == mmc.description
    schemas = mmc.description["components"]["schemas"]
    for template, operations in mmc.description["paths"].items():
        path = re.sub("{.*}", owner.group, template).removeprefix("/v1")
        for method, operation in operations.items():
            (tag,), method = operation["tags"], method.upper()
            assert operation["security"]
            mmc.call("wrong", method, path, status=401)
            for credential in (c for name, c in callers.items() if tag not in (name, "anyone")):
                mmc.call(credential, method, path, {}, status=403)
            if "requestBody" in operation:
                name = operation["requestBody"]["content"]["application/json"]["schema"]["$ref"]
                for field in schemas[name.rpartition("/")[2]]["properties"]:
                    for value in (-1, "\ud800", [[]], {"a": 10**30}):
                        mmc.call(callers[tag], method, path, {field: value}, status=None)


def test_a_router_reports_and_fetches_its_entries(mmc):
    router = mmc.enrol("asr", address="2001:db8::2")
    mmc.call(
        mmc.operator, "POST", "/enrolments", {"name": "twin", "address": "2001:db8::2"}, status=409
    )
    session = mmc.call(router, "POST", "/router/reports", {"status": {}})["session"]
    stranger = "0" * 16
    mmc.call(
        router, "POST", "/router/reports", {"session": session, "status": {}, "members": [stranger]}
    )
    mmc.call(router, "POST", "/router/entries", {"session": stranger, "applied": 0}, status=409)
    fetched = mmc.call(router, "POST", "/router/entries", {"session": session, "applied": 0})
    assert fetched["entries"] == {f"member/{stranger}": None}


def test_a_credential_that_the_shell_wrote_under_umask_022_is_private_and_accepted(mmc, tmp_path):
    config = mmc.client_file(mmc.operator)
    enrol = commands.command("fancast", "ccsm", "enrol", next(_names), "--config", config)
    script = 'umask 022; "$@" >host.credential'
    subprocess.run(["sh", "-c", script, "sh", *enrol], cwd=tmp_path, check=True)
    assert (tmp_path / "host.credential").stat().st_mode & 0o777 == 0o600
    (tmp_path / "ccsm.toml").write_text(
        f'[[mmcs]]\nurls = ["http://127.0.0.1:{mmc.port}"]\ncredential_file = "host.credential"\n'
    )
    assert commands.report("fancast", "ccsm", "create", "--config", tmp_path / "ccsm.toml")["token"]


def test_the_commands_take_a_token_from_a_flag_a_file_or_the_environment(mmc, tmp_path):
    def run(credential, *arguments, **options):
        return commands.report(
            "fancast", "ccsm", *arguments, "--config", mmc.client_file(credential), **options
        )

    host = run(mmc.operator, "enrol", name := next(_names))["credential"]
    made = run(host, "create")
    (tmp_path / "token").write_text(made["token"] + "\r\n", encoding="utf-16")
    granted = run(host, "grant", made["group"], "--token", made["token"], "--role", "receiver")
    run(host, "revoke", made["group"], granted["token"][:16], "--token-file", tmp_path / "token")
    shown = run(host, "show", made["group"], env=os.environ | {"FANCAST_TOKEN": made["token"]})
    assert (shown["owner"], [token["primary"] for token in shown["tokens"]]) == (name, [True])

    flags = ("--config", mmc.client_file(host))
    refusal = commands.error(
        "fancast", "ccsm", "join", made["group"], "--token", granted["token"], *flags, status=1
    )
    assert "wrong, revoked or expired" in refusal
    assert "no token" in commands.error("fancast", "ccsm", "join", made["group"], *flags)
    assert made["token"] not in commands.error(
        "fancast", "ccsm", "join", made["token"], "--token", made["group"], *flags
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mmc = []", "unknown key 'mmc'"),
        ("mmcs = []", "give at least one [[mmcs]] table"),
        ("[[mmcs]]\nurls = ['http://[::1]']", "needs urls and a credential_file"),
        ("[[mmcs]]\nurls = 'http://[::1]'", "urls must be a list"),
        ("[[mmcs]]\nurls = ['http://[::1]']\ncredential_file = ' '", "credential_file is empty"),
    ],
)
def test_a_bad_file_of_mmcs_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "ccsm.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        ccsm.Client(tmp_path / "ccsm.toml")


def test_a_registration_survives_kill_9_and_no_secret_is_kept_or_shown(tmp_path):
    with contextlib.closing(Controller(tmp_path)) as mmc:
        owner = Owner(mmc)
        token, revoked = owner.grant(), owner.grant()
        owner.post("revocations", id=revoked[:16])
        owner.post("tokens", owner.token, role=token, status=422)
        shown = mmc.raw("", "GET", "/metrics", port=mmc.metrics_port)[1] + mmc.log.read_text()
        code = owner.post("registrations", token)["code"]
        mmc.close()
        kept = b"".join(path.read_bytes() for path in tmp_path.glob("db*")).decode("latin-1")
        mmc.start()
        assert len(owner.post("description")["members"]) == 1
        assert owner.post("registrations", token)["code"] == code
        owner.post("registrations", revoked, status=403)
        assert 'fancast_mmc_objects{kind="tokens"} 2.0' in shown
        assert token[:16] in kept
        for secret in (mmc.operator, owner.credential, owner.token, token, code):
            assert secret[17:] not in shown + kept

        assert "another controller has it open" in commands.error(
            "fancastd", "controller", "--config", mmc.config, status=1
        )
        mmc.process.terminate()
        assert mmc.process.wait(10) == 0
        with contextlib.closing(sqlite3.connect(tmp_path / "db")) as db:
            assert db.execute("PRAGMA user_version").fetchone() == (1,)
            db.execute("PRAGMA user_version = 2")
        assert "has the schema 2" in commands.error(
            "fancastd", "controller", "--config", mmc.config, status=1
        )


def test_tls_is_required_off_loopback(tmp_path, mmc):
    (path := tmp_path / "controller.toml").write_text('listen = "[::]:9443"')
    assert "needs a [tls] table" in commands.error(
        "fancastd", "controller", "--check", "--config", path
    )
    with pytest.raises(InputError, match="must be https"):
        ccsm.Client(mmc.client_file(mmc.operator, ["http://192.0.2.1:9443"]))


@pytest.fixture
def etcd(tmp_path):
    with contextlib.closing(Etcd(tmp_path)) as server:
        yield {"urls": [f"http://127.0.0.1:{free_port()}", server.url], "lease": 2}


def test_controllers_share_etcd_and_one_leads(tmp_path, etcd):
    share_secrets(tmp_path)
    with contextlib.ExitStack() as stack:
        both = [
            stack.enter_context(contextlib.closing(Controller(tmp_path, etcd=etcd)))
            for _ in range(2)
        ]

        def statuses():
            return [each.raw(each.operator, "GET", "/v1/service")[0] for each in both]

        wait_until(lambda: sorted(statuses()) == [200, 503], "a leader")
        leader, follower = both if statuses()[0] == 200 else both[::-1]
        follower.wait_for_line("standing by: another controller holds the lease")
        owner = Owner(leader)
        tokens = [owner.grant() for _ in range(150)]  # more than a transaction holds
        code = owner.post("registrations", tokens[0])["code"]

        leader.process.send_signal(signal.SIGSTOP)
        wait_until(
            lambda: follower.raw(follower.operator, "GET", "/v1/service")[0] == 200, "the next"
        )
        leader.process.send_signal(signal.SIGCONT)
        owner.post("tokens", role="source", status=503)
        owner.mmc = follower
        assert owner.post("registrations", tokens[0])["code"] == code
        owner.post("deletion")

        follower.close()
        urls = [f"http://127.0.0.1:{each.port}" for each in (follower, leader)]
        with ccsm.Client(leader.client_file(leader.operator, urls)) as operator:
            assert operator.status()["counts"] | {"hosts": 0} == dict.fromkeys(
                operator.status()["counts"], 0
            )


def test_the_manual_shows_every_setting_with_its_default():
    manual = (Path(__file__).parents[2] / "docs/controller.md").read_text()
    example = tomllib.loads(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    shown = schema.validate(Settings, example, "the manual")
    assert shown.model_dump(exclude_unset=True) == shown.model_dump()
    assert (
        shown.model_copy(update={"tls": None, "etcd": None}).model_dump() == Settings().model_dump()
    )
