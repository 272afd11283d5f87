"""The MMC's state, as its API and its metrics show it. No secret and no MGI is among it."""

from collections.abc import Callable, Iterator
from ipaddress import ip_address

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fancastd.controller.mmc import Mmc
from fancastd.controller.models import (
    GroupView,
    LinkPolicy,
    MemberView,
    RouterView,
    StatusView,
    TokenView,
    TreeView,
)
from fancastd.controller.records import Enrolment, Group, Registration, Token

JOIN_OUTCOMES = ("accepted", "malformed", "not_registered", "bad_signature", "replayed")


def group_view(mmc: Mmc, group: Group) -> GroupView:
    ledger, forest = mmc.registry.ledger, mmc.routing.forests.get(group.forest)
    mapping, tokens = forest and forest.active, ledger.children(Token, group)

    def member(registration: Registration, token: Token) -> MemberView:
        asr = mmc.asr_of.get(registration.id)
        return MemberView(
            host=ledger[Enrolment, registration.enrolment].name,
            token=token.id,
            aid=mmc.aid_of.get(registration.id),
            asr=asr,
            served=bool(mapping and asr and mapping.serves(group.msi, token.role, asr)),
        )

    return GroupView(
        group=ip_address(group.msi),
        owner=group.owner,
        policy=LinkPolicy(**group.policy._asdict()),
        tokens=[
            TokenView(id=t.id, role=t.role, primary=t.is_primary, expires=t.expires, seats=t.seats)
            for t in tokens
        ],
        members=[
            member(each, token) for token in tokens for each in ledger.children(Registration, token)
        ],
        trees=[
            TreeView(root=t.root, parents=dict(t.links()))
            for t in (mapping.trees if mapping else ())
        ],
    )


def counts(mmc: Mmc) -> dict[str, int]:
    registry = mmc.registry
    return {
        "routers": len(registry.routers),
        "live_routers": len(mmc.routing.topology.live),
        "hosts": len(registry.enrolments) - len(registry.routers),
        "groups": registry.counts[Group],
        "tokens": registry.counts[Token],
        "registrations": registry.counts[Registration],
        "members": len(mmc.asr_of),
    }


def status_view(mmc: Mmc) -> StatusView:
    topology, outboxes = mmc.routing.topology, mmc.routing.outboxes
    routers = [
        RouterView(
            name=router.name,
            address=rid,
            state="live"
            if rid in topology.live
            else "silent"
            if rid in topology.reports
            else "absent",
            links=len(topology.reports[rid].links) if rid in topology.reports else 0,
            entries=len(outboxes[rid].entries) if rid in outboxes else 0,
        )
        for rid, router in mmc.registry.routers.items()
    ]
    return StatusView(settled=mmc.routing.is_settled, routers=routers, counts=counts(mmc))


class ControllerCollector(Collector):
    def __init__(self, leading: Callable[[], Mmc | None], requests: dict[int, int]) -> None:
        self._leading = leading
        self._requests = requests

    def collect(self) -> Iterator[Metric]:
        mmc = self._leading()
        yield GaugeMetricFamily(
            "fancast_mmc_leader", "1 while this controller leads.", mmc is not None
        )
        requests = CounterMetricFamily("fancast_mmc_requests", "API requests.", labels=("status",))
        for status, count in dict(self._requests).items():
            requests.add_metric((str(status),), count)
        yield requests
        if mmc is None:
            return
        objects = GaugeMetricFamily("fancast_mmc_objects", "What the MMC holds.", labels=("kind",))
        for kind, count in counts(mmc).items():
            objects.add_metric((kind,), count)
        joins = CounterMetricFamily(
            "fancast_mmc_joins", "Joins that ASRs passed on.", labels=("outcome",)
        )
        for outcome in JOIN_OUTCOMES:
            joins.add_metric((outcome,), mmc.joins[outcome])
        yield from (objects, joins)
        yield CounterMetricFamily(
            "fancast_mmc_rebuilds", "Sets of trees that were replaced.", mmc.routing.rebuilds
        )
