"""A real controller on loopback, and requests that are checked against its description."""

import hashlib
import http.client
import json
import re
import socket
import subprocess

import jsonschema

from fanlab import toml
from fanlab.waiting import wait_until
from support import commands


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Controller:
    def __init__(self, folder, prefix=(), **settings):
        self.prefix = prefix
        self.folder, self.port, self.metrics_port = folder, free_port(), free_port()
        self.log, self.config = folder / f"{self.port}.log", folder / f"{self.port}.toml"
        files = {"key_file": "key", "operator_file": "operator", "database": "db"}
        own = {key: str(folder / name) for key, name in files.items()}
        own |= {
            "listen": f"127.0.0.1:{self.port}",
            "metrics": {"listen": f"127.0.0.1:{self.metrics_port}"},
        }
        self.config.write_text(toml.dumps(own | settings))
        self.description = None
        self.start()

    def start(self):
        with self.log.open("w") as log:
            command = commands.command("fancastd", "controller", "--config", self.config)
            self.process = subprocess.Popen([*self.prefix, *command], stderr=log)
        wait_until(lambda: "listening on" in self.log.read_text() or self.process.poll(), "it", 60)
        assert self.process.poll() is None, self.log.read_text()
        self.operator = (self.folder / "operator").read_text().strip()

    def close(self):
        self.process.kill()
        self.process.wait()

    def raw(self, credential, method, path, data=None, port=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port or self.port, timeout=10)
        headers |= {"Authorization": f"Bearer {credential}", "Content-Type": "application/json"}
        connection.request(method, path, data, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response.status, text

    def call(self, credential, method, path, body=None, *, status=200):
        """The answer must be one that the description has for this operation."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        got, text = self.raw(credential, method, f"/v1{path}", data)
        assert status in (None, got), text
        self.description = self.description or json.loads(
            self.raw(self.operator, "GET", "/v1/openapi.json")[1]
        )
        (operation,) = (
            operations[method.lower()]
            for template, operations in self.description["paths"].items()
            if re.fullmatch(re.sub("{.*}", "[^/]+", template), f"/v1{path}")
        )
        schema = operation["responses"][str(got)]["content"]["application/json"]["schema"]
        jsonschema.validate(
            json.loads(text), schema | {"components": self.description["components"]}
        )
        return json.loads(text)

    def enrol(self, name, **more):
        return self.call(self.operator, "POST", "/enrolments", {"name": name, **more})["credential"]

    def client_file(self, credential, urls=None):
        secret, path = (
            self.folder / f"{credential[:16]}.{suffix}" for suffix in ("secret", "toml")
        )
        secret.touch(mode=0o600)
        secret.write_text(credential)
        entry = {"urls": urls or [f"http://127.0.0.1:{self.port}"], "credential_file": secret.name}
        path.write_text(toml.dumps({"mmcs": [entry]}))
        return path

    def leads(self):
        return self.raw(self.operator, "GET", "/v1/service")[0] == 200

    def wait_until_leading(self, timeout=60):
        wait_until(self.leads, "the controller to lead", timeout)

    def wait_for_line(self, text):
        wait_until(lambda: text in self.log.read_text(), f"{text!r} in {self.log}", 60)

    def counts(self):
        return self.call(self.operator, "GET", "/status")["counts"]


def write_secret(path, text):
    path.touch(mode=0o600)
    path.write_text(text)
    return str(path)


def share_secrets(folder):
    """Controllers that use etcd do not make their own."""
    for name in ("key", "operator"):
        write_secret(folder / name, name * 16)


def secret_of(number):
    return f"{number:016x}.secret"


def stored_registry(hosts):
    """The documents of release 0.1.0 for that many hosts, all registered in the group ff18::1.

    Host N is named hostN, and has the credential secret_of(N). The group's primary token is
    secret_of(hosts).
    """

    def document(kind, number, **fields):
        return {f"{kind}/{number:016x}": {"id": f"{number:016x}", **fields}}

    def digest(number):
        return hashlib.sha256(secret_of(number).encode()).hexdigest()

    token, group = f"{hosts:016x}", f"{hosts + 1:016x}"
    policy = {"trees": 1, "min_bandwidth": 0, "max_delay": None}
    found = document("group", hosts + 1, msi="ff18::1", owner="host0", forest=group, **policy)
    rights = {"role": "source", "is_primary": True, "expires": None, "seats": None}
    found |= document("token", hosts, digest=digest(hosts), group=group, **rights)
    for n in range(hosts):
        found |= document("enrolment", n, digest=digest(n), name=f"host{n}", address=None)
        found |= document("registration", hosts + 2 + n, token=token, enrolment=f"{n:016x}")
    return found
