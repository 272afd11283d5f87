"""The controller opens the stores that release 0.1.0 wrote, and answers as that release did.

stores_of_0.1.0.json has, for each kind of store, what that release's controller left in it, and its
answers to a few requests. Only one thing was changed: a token's expiry was moved to the year 2100.
"""

import contextlib
import json
import sqlite3
from pathlib import Path

import pytest

from support.controllers import Controller, share_secrets
from support.etcd import Etcd, b64

RECORDED = json.loads(Path(__file__).with_name("stores_of_0.1.0.json").read_text())


@pytest.mark.parametrize("kind", RECORDED)
def test_an_old_store_opens_whole(tmp_path, kind):
    recorded, settings = RECORDED[kind], {}
    share_secrets(tmp_path)
    with contextlib.ExitStack() as stack:
        if kind == "etcd":
            etcd = stack.enter_context(contextlib.closing(Etcd(tmp_path)))
            settings["etcd"] = etcd.settings()
            for key, value in recorded["keys"].items():
                etcd.must("kv/put", key=b64(key), value=b64(value))
        else:
            with contextlib.closing(sqlite3.connect(tmp_path / "db")) as db:
                db.executescript("\n".join(recorded["dump"]))
        mmc = stack.enter_context(contextlib.closing(Controller(tmp_path, **settings)))
        mmc.wait_until_leading()
        assert mmc.counts() == recorded["counts"]
        for asked in recorded["requests"]:
            body, status = {"token": asked["token"]}, asked["status"]
            answer = mmc.call(asked["credential"], "POST", asked["path"], body, status=status)
            assert {key: answer[key] for key in asked["answer"]} == asked["answer"]
