"""A real Prometheus scrapes agents, a controller and a sender, and runs what we ship for it."""

import contextlib
import http.client
import json
import re
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest

from fanlab.streams import open_stream
from fanlab.traffic import Audience
from fanlab.waiting import wait_until
from support import commands, routers, spec, xspec
from support.capture import Capture

DEPLOY = Path(__file__).parents[2] / "deploy"
ALERTS = DEPLOY / "prometheus/alerts.yml"
NETWORK = {
    "protocol": "ccsm",
    "routers": ["r0", "r1"],
    "hosts": ["s", "e1", "e2", "e3"],
    "links": [["s", "r0"], ["r0", "r1"], ["r1", "e1", "e2", "e3"]],
    "agent": {"protocols": ["ccsm", "meadcast"], "metrics": {"listen": "[::]:9753"}},
    "mmcs": [{"node": "s"}],
}
RECEIVERS = ["e1", "e2", "e3"]


def promtool(*arguments, **options):
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_passes_the_configuration_and_each_alert_fires_only_when_it_should():
    promtool("check", "config", DEPLOY / "prometheus/prometheus.yml")
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
    assert ALERTS.read_text().count("- alert:") == 8


class Site:
    """Prometheus, the controller and the sender all run on s."""

    def __init__(self, lab):
        self.lab = lab
        self.targets = {
            "fancastd": [f"[{lab.address(router)}]:9753" for router in ("r0", "r1")],
            "fancast-controller": ["127.0.0.1:9800"],
            "fancast-sender": ["127.0.0.1:9755"],
        }

    def get(self, target, path):
        with self.lab.inside("s"), contextlib.closing(http.client.HTTPConnection(target)) as to:
            to.request("GET", path)
            return to.getresponse().read().decode()

    def query(self, expression):
        with contextlib.suppress(ConnectionError, json.JSONDecodeError):  # it is still starting
            path = "/api/v1/query?" + urlencode({"query": expression})
            answer = json.loads(self.get("127.0.0.1:9090", path))
            assert answer["status"] == "success", answer
            return answer["data"]["result"]
        return []

    def value(self, expression):
        wait_until(lambda: self.query(expression), expression)
        return float(self.query(expression)[0]["value"][1])


@pytest.fixture(scope="module")
def site(make_module_lab, tmp_path_factory):
    lab, folder = make_module_lab(**NETWORK), tmp_path_factory.mktemp("prometheus")
    made = Site(lab)
    jobs = [
        {"job_name": job, "static_configs": [{"targets": t}]} for job, t in made.targets.items()
    ]
    timing = dict.fromkeys(("scrape_interval", "scrape_timeout", "evaluation_interval"), "1s")
    config = {"global": timing, "rule_files": [str(ALERTS)], "scrape_configs": jobs}
    (folder / "config.yml").write_text(json.dumps(config))
    with contextlib.ExitStack() as stack:
        audience = stack.enter_context(Audience(lab, RECEIVERS, first_port=4004))
        stack.enter_context(open_stream(lab, "ccsm", "s", RECEIVERS))
        send = ["send", "--protocol=meadcast", "--size=1000", "--rate=100", "--count=12000"]
        send += ["--discovery-interval=1", "--wait=9", "--metrics=127.0.0.1:9755", "--to"]
        for command in (
            commands.command("fancast", *send, *(each.endpoint for each in audience)),
            ["prometheus", "--config.file=config.yml", "--web.listen-address=127.0.0.1:9090"],
        ):
            with lab.inside("s"), Path("/dev/zero").open() as zeroes:
                process = subprocess.Popen(
                    command, stdin=zeroes, stderr=subprocess.DEVNULL, cwd=folder
                )
            stack.enter_context(process)
            stack.callback(process.kill)
        wait_until(lambda: len(made.query("up == 1")) == 4, "every target to be scraped", 60)
        yield made


def abuse(lab):
    """Packets of 200 strangers and 200 groups, none of which may become a label."""
    with contextlib.closing(Capture(lab, "r0", "to-s").socket) as near:
        to = near.getsockname()[4]
    with contextlib.closing((capture := Capture(lab, "s")).socket):
        for n in range(200):
            entries = [spec.router(lab.address("r0")), spec.receiver(f"2001:db8:a::{n + 1}", 1)]
            report = xspec.report("fe80::9", (xspec.TO_EX, f"ff15::{n}"))
            for packet in (spec.data(f"2001:db9::{n}", lab.address("r0"), entries, b""), report):
                capture.socket.send(
                    (spec.group_mac(packet) or to) + capture.mac + b"\x86\xdd" + packet
                )


@pytest.mark.kernel
def test_promtool_passes_the_metrics_and_traffic_adds_no_series(site):
    def series():
        texts = [site.get(target, "/metrics") for each in site.targets.values() for target in each]
        return texts, {(n, *re.findall(r"^\w+(?:{.*})?", t, re.M)) for n, t in enumerate(texts)}

    texts, before = series()
    for text in texts:
        promtool("check", "metrics", input=text)
    abuse(site.lab)
    wait_until(lambda: routers.counts(site.lab, "r0", "packets")["sender_denied"] >= 200, "counts")
    assert series()[1] == before


@pytest.mark.kernel
def test_every_query_of_the_dashboard_has_an_answer(site):
    abuse(site.lab)
    dashboard = json.loads((DEPLOY / "grafana/fancast.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    for query in queries:
        site.value(query.replace("$instance", ".*").replace("$__rate_interval", "1m"))
    assert len(queries) == 13


@pytest.mark.kernel
def test_the_alerts_name_metrics_that_exist_and_one_comes_up(site):
    for name in set(re.findall(r"fancast_\w+", ALERTS.read_text())) - {"fancast_tunnel_up"}:
        assert site.query(name), name
    for outcomes in re.findall(r'outcome=~\s*"(.*?)"', ALERTS.read_text()):
        assert all(site.query(f'{{outcome="{each}"}}') for each in outcomes.split("|"))
    abuse(site.lab)
    assert site.value('count(ALERTS{alertname="FancastPacketsRefused"})') == 1


@pytest.mark.kernel
def test_the_savings(site):
    """A datagram is 1,048 bytes by unicast, and 1,152 with its list of four."""
    saved = site.value("1 - fancast_sender_bytes_total / fancast_sender_unicast_bytes_total")
    assert saved == pytest.approx(1 - 1152 / (3 * 1048))
    at_r1 = f'protocol="meadcast", instance="{site.targets["fancastd"][1]}"'
    packets = f'sum(fancast_packets_total{{{at_r1}, outcome="replicated"}})'
    each = site.value(f"sum(fancast_saved_bytes{{{at_r1}}}) / {packets}")
    assert each == pytest.approx(3 * 1062 - 1166, rel=0.05)
    assert site.value('fancast_discovered_flows{interface="to-s", direction="in"}') == 3
    assert site.value('fancast_savable_flows{interface="to-r1", direction="out"}') == 2


@pytest.mark.kernel
def test_a_router_that_does_not_replicate_still_shows_what_it_could_save(make_lab):
    lab = make_lab(**{key: NETWORK[key] for key in ("routers", "hosts", "links")})
    routers.reconfigure(lab.agent("r1"), allow={"senders": []})
    with open_stream(lab, "meadcast", "s", RECEIVERS, discovery_timeout=0.1):
        rows = routers.report(lab, "r1")["discovered"]
    assert {"interface": "to-r0", "direction": "in", "flows": 3, "savable": 2} in rows
