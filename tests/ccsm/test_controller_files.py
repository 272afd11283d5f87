"""The check of the files that a controller's settings name."""

import contextlib
import re
import sqlite3
import subprocess
from pathlib import Path

import pytest

from fancast import InputError
from fancastd import schema
from fancastd.controller import files
from fancastd.controller.settings import Settings
from fancastd.controller.store import Sqlite
from support.controllers import share_secrets, write_secret

OWN = {"key_file": "key", "operator_file": "operator", "database": "db"}
ETCD = {"urls": ["https://[::1]:2379"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("files")
    share_secrets(made)
    for command in (
        "req -x509 -nodes -newkey ed25519 -subj /CN=mmc -keyout mmc.key -out mmc.pem",
        "pkey -in mmc.key -aes128 -passout pass:secret -out locked.key",
        "genpkey -algorithm ed25519 -out other.key",
    ):
        subprocess.run(["openssl", *command.split()], cwd=made, check=True, capture_output=True)
    write_secret(made / "empty", "")
    Path(write_secret(made / "public", "a-secret-that-anyone-can-read")).chmod(0o644)
    with contextlib.closing(sqlite3.connect(made / "foreign")) as db:
        db.execute("CREATE TABLE songs (title)")
    return made


def tls(key):
    return {"tls": {"certificate_file": "mmc.pem", "key_file": key}}


def login(path):
    return {"etcd": ETCD | {"user": "mmc", "password_file": path}}


def check(settings):
    files.check(schema.validate(Settings, OWN | settings, "the test"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"key_file": "public"}, "every user may read or write public: chmod 600 it"),
        ({"operator_file": "empty"}, "the secret in empty must be one word"),
        ({"key_file": "empty/key"}, "empty is not a folder"),
        ({"key_file": "absent", "etcd": ETCD}, "Controllers that share etcd need the same one"),
        ({"database": "/"}, "change database, because that is a folder"),
        ({"database": "foreign"}, "foreign is another program's database"),
        ({"database": "mmc.pem"}, "cannot use mmc.pem: file is not a database"),
        (tls("absent"), "cannot read absent: No such file"),
        (tls("other.key"), "mmc.pem must be a PEM certificate, and other.key its key"),
        (tls("locked.key"), "locked.key has a passphrase"),
        ({"etcd": ETCD | {"ca_file": "absent"}}, "cannot read certificates from absent"),
        ({"etcd": ETCD | tls("other.key")["tls"]}, "cannot use etcd.certificate_file"),
        ({"etcd": ETCD | {"user": "mmc"}}, "user and password_file go together"),
        (login("absent"), "cannot read absent"),
        (login("empty"), "empty must hold etcd's password"),
        (login("public"), "chmod 600 it"),
    ],
)
def test_a_file_that_cannot_be_used_is_named(folder, monkeypatch, settings, message):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=re.escape(message)):
        check(settings)


def test_the_check_passes_files_yet_to_be_made_or_in_use_and_makes_none(folder, monkeypatch):
    monkeypatch.chdir(folder)
    with contextlib.closing(Sqlite("db")):
        before = set(folder.iterdir())
        check(tls("mmc.key") | {"key_file": "new/key"})
        check({"database": "new/db"})
        check(login("key"))
        assert set(folder.iterdir()) == before
