"""Works out which copies the kernel's routing rules and IPsec policies lay claim to. No I/O.

A claimed copy is handed to the kernel, which is slower but always right. So a claim may be wider
than its rule: the programs look only at a copy's destination. bpf/kernel_policy.h is their side.
"""

import enum
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from fancast.endpoint import Address
from fancast.kernel.ipsec import Direction, IpsecPolicy
from fancast.kernel.rules import Rule
from fancast.kernel.selector import Selector
from fancast.wire.ip import Network


class Claim(enum.Flag):
    """`enum claim` in the C explains each."""

    ROUTE = enum.auto()
    GUARD = enum.auto()
    INBOUND = enum.auto()


@dataclass
class Claims:
    destinations: dict[Network, Claim] = field(default_factory=dict)
    guards: frozenset[Selector] = frozenset()  # the datagrams that may not leave inside a list
    # By this router's address and a source prefix: whether such packets must come under IPsec.
    demands: dict[tuple[Address, Network], bool] = field(default_factory=dict)
    # The sources that may arrive through a security association, after its request number.
    sources: set[tuple[int, Network]] = field(default_factory=set)
    routes_by_origin: bool = False
    summary: dict[str, int] = field(default_factory=dict)  # how many of each made a claim

    @property
    def has_inbound(self) -> bool:
        return bool(self.demands or self.sources)


def find_claims(
    rules: Collection[Rule],
    policies: Collection[IpsecPolicy],
    own_addresses: Collection[Address],
    may_match: Callable[[Selector], bool],
) -> Claims:
    """`may_match` says whether any copy that this router makes could be among such packets."""
    by_rules = [(r.selector, claim) for r in rules if (claim := _of_rule(r))]
    by_policies = [(p.selector, claim) for p in policies if (claim := _of_policy(p))]
    by_rules, by_policies = ([c for c in cs if may_match(c[0])] for cs in (by_rules, by_policies))
    arriving = [policy for policy in policies if policy.direction is not Direction.OUT]
    return Claims(
        destinations=_by_destination(by_rules + by_policies),
        guards=frozenset(s for s, claim in by_rules + by_policies if claim != Claim.ROUTE),
        demands=_demands([p for p in arriving if p.direction is Direction.IN], own_addresses),
        sources={(reqid, p.selector.sources) for p in arriving for reqid in p.reqids},
        routes_by_origin=any(rule.by_origin for rule in rules),
        summary={"routing_rules": len(by_rules), "ipsec_policies": len(by_policies)},
    )


def _of_rule(rule: Rule) -> Claim:
    """A route lookup applies a plain rule. But it is not made for a copy to an adjacent router,
    or for the receivers behind one, and a refusal must hold for those too."""
    if rule.is_plain and not rule.refuses:
        return Claim(0)
    return Claim.ROUTE | Claim.GUARD if rule.by_datagram else Claim.ROUTE


def _of_policy(policy: IpsecPolicy) -> Claim:
    if policy.direction is Direction.IN:  # no copy for this router goes past the kernel
        return Claim(0)
    if policy.blocks or (policy.direction is Direction.OUT and policy.reqids):
        return Claim.ROUTE | Claim.GUARD
    return Claim.INBOUND if policy.is_required else Claim(0)


def _by_destination(claims: Iterable[tuple[Selector, Claim]]) -> dict[Network, Claim]:
    """The longest prefix wins a lookup, so each also has the claims of those around it."""
    merged: dict[Network, Claim] = defaultdict(lambda: Claim(0))
    for selector, claim in claims:
        merged[selector.destinations] |= claim
    lengths = {prefix.prefixlen for prefix in merged}
    for prefix in merged:
        for wider in (prefix.supernet(new_prefix=n) for n in lengths if n < prefix.prefixlen):
            merged[prefix] |= merged.get(wider, Claim(0))
    return dict(merged)


def _demands(
    policies: Collection[IpsecPolicy], own_addresses: Collection[Address]
) -> dict[tuple[Address, Network], bool]:
    """A packet is refused by these, so only policies that surely match it count."""
    demands = {}
    for address in own_addresses if policies else ():
        own = [p for p in policies if not p.is_partial and address in p.selector.destinations]
        best = {p.selector.sources: p for p in sorted(own, key=lambda p: -p.priority)}
        lengths = sorted({prefix.prefixlen for prefix in best}, reverse=True)
        for prefix in best:
            around = (prefix.supernet(new_prefix=n) for n in lengths if n <= prefix.prefixlen)
            winner = min((best[w] for w in around if w in best), key=lambda p: p.priority)
            demands[address, prefix] = winner.is_required
    return demands
