"""A real etcd on loopback, and what its administrator would do to it."""

import base64
import json
import os
import subprocess
import urllib.error
import urllib.request

from fanlab.waiting import wait_until
from support.controllers import free_port

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def b64(text):
    return base64.b64encode(text.encode()).decode()


def under(prefix):
    return {"key": b64(prefix), "range_end": b64(prefix[:-1] + chr(ord(prefix[-1]) + 1))}


class Etcd:
    def __init__(self, folder, *flags, tls_url=None):
        self.url, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        clients = f"{self.url},{tls_url}" if tls_url else self.url
        self.command = [
            "etcd",
            f"--data-dir={folder}/etcd",
            f"--initial-cluster=default={peers}",
            *(f"--{name}-urls={clients}" for name in ("listen-client", "advertise-client")),
            *(f"--{name}-urls={peers}" for name in ("listen-peer", "initial-advertise-peer")),
            *("--heartbeat-interval=20", "--election-timeout=200", "--bcrypt-cost=4"),
            *flags,
        ]
        self.root_password = None
        self.start()

    def start(self):
        environment = os.environ | {"ETCD_UNSUPPORTED_ARCH": "arm64"}
        self.process = subprocess.Popen(self.command, stderr=subprocess.DEVNULL, env=environment)
        wait_until(self._answers, "etcd", 60)

    def close(self):
        self.process.kill()
        self.process.wait()

    def settings(self, **more):
        return {"urls": [self.url], **more}

    def call(self, path, token=None, **request):
        """As root, once there are users. A refusal is returned, with its `message`."""
        headers = {"Authorization": token} if token else {}
        if self.root_password and not token and path != "auth/authenticate":
            login = self.call("auth/authenticate", name="root", password=self.root_password)
            headers["Authorization"] = login["token"]
        asked = urllib.request.Request(
            f"{self.url}/v3/{path}", json.dumps(request).encode(), headers
        )
        try:
            with _DIRECT.open(asked, timeout=60) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as refusal:
            with refusal:
                return json.load(refusal)

    def must(self, path, **request):
        answer = self.call(path, **request)
        assert "message" not in answer, answer
        return answer

    def accepts(self, token):
        return "header" in self.call("kv/range", token, key=b64("any"))

    def count(self, prefix):
        return int(self.must("kv/range", **under(prefix), count_only=True).get("count", 0))

    def revision(self):
        return int(self.must("kv/range", key=b64("any"))["header"]["revision"])

    def has_revision(self, revision):
        answer = self.call("kv/range", key=b64("any"), revision=revision)
        return "has been compacted" not in answer.get("message", "")

    def store(self, documents):
        """Writes the registry's documents, as a controller has."""
        items = [("/fancast/schema", "1")]
        items += [(f"/fancast/documents/{k}", json.dumps(v)) for k, v in documents.items()]
        for at in range(0, len(items), 128):
            puts = [{"key": b64(key), "value": b64(value)} for key, value in items[at : at + 128]]
            self.must("kv/txn", success=[{"request_put": put} for put in puts])

    def add_user(self, name, password):
        """The user has a role of its own name, which allows nothing yet."""
        self.must("auth/user/add", name=name, password=password)
        self.must("auth/role/add", name=name)
        self.must("auth/user/grant", user=name, role=name)

    def allow(self, role, prefix):
        self.must("auth/role/grant", name=role, perm={"permType": "READWRITE", **under(prefix)})

    def require_users(self):
        self.add_user("root", "root's")
        self.must("auth/enable")
        self.root_password = "root's"

    def _answers(self):
        try:
            return "header" in self.call("kv/range", key=b64("any"))
        except (OSError, ValueError, KeyError):
            return False
