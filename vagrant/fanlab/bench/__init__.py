"""`fanlab bench`: fancast beside its baselines, on one core and in one run."""

import contextlib
import itertools
import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from fancast.errors import check_range
from fancastd import show
from fanlab.agent import Agent
from fanlab.bench import ccsm_joins, methods, oasis_state, sender, set_up
from fanlab.bench.methods import FEEDS, HOOKS
from fanlab.bench.rig import instruments, open_rig
from fanlab.bench.workloads import MOST_COPIES, WORKLOADS
from fanlab.traffic import numbered, one_core

MOST_REPEATS = 9  # of the control plane's measurements


@dataclass(frozen=True)
class Settings:
    receivers: int
    size: int
    rounds: int
    seconds: float
    groups: int = 10_000

    def __post_init__(self) -> None:
        check_range("--receivers", self.receivers, 2, MOST_COPIES)
        check_range("--size", self.size, 1, 1316)
        check_range("--groups", self.groups, ccsm_joins.FEW_GROUPS + 1, 60_000)


def run(settings: Settings, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    progress("timing the routers")
    with open_rig(settings.receivers, settings.size) as rig:
        methods.add_baselines(rig)
        methods.add_protocols(rig)
        methods.add_transit(rig)
        costs = rig.measure(settings.rounds, settings.seconds)
        shares = {name: _share(agent, name) for name, agent in rig.agents.items()}
        memory = _memory(rig.agents["oasis-xdp"])

    progress("timing the sender")
    with instruments(settings.size) as (load, bare):
        payload = numbered(1, settings.size)
        pairs = sender.rounds(load, bare, settings.receivers, payload, settings.seconds)
        with contextlib.closing(pairs), one_core():
            library, loop = map(min, zip(*itertools.islice(pairs, settings.rounds), strict=True))

    progress("timing the control plane")
    repeats = min(settings.rounds, MOST_REPEATS)
    return {
        "ratios": {p: {h: methods.ratios(costs, f"{p}-{h}") for h in HOOKS} for p in WORKLOADS},
        "bier_transit": {
            name: {
                h: costs[f"ipv6-forwarding{feed}"] / costs[f"bier-transit-{h}{feed}"] for h in HOOKS
            }
            for name, feed in FEEDS.items()
        },
        "set_up": {"members": set_up.MEMBERS, "seconds": set_up.seconds(repeats)},
        "oasis_state": {"peers": oasis_state.PEERS, "rows": oasis_state.rows()},
        "ccsm_joins": {
            "routers": ccsm_joins.ROUTERS,
            "rows": ccsm_joins.costs(settings.groups, repeats),
            **ccsm_joins.delays(repeats),
        },
        "ns_per_copy": costs,
        "share_on_own_hook": shares,
        "sender": {"ns_per_datagram": library, "c_loop_ns": loop, "ratio": library / loop},
        "agent_memory_mb": memory,
        "settings": asdict(settings),
        "kernel": f"{platform.release()} {platform.machine()}",
    }


def _share(agent: Agent, method: str) -> float:
    """How much of its copying a router did on the hook that it stands for."""
    copies = show.report(agent.state)["copies"]
    own = sum(row["packets"] for row in copies if method.endswith(row["backend"]))
    return float(own / sum(row["packets"] for row in copies))


def _memory(agent: Agent) -> dict[str, float]:
    """Of one that is started as on a router, and shares nothing with a lab's other agents."""
    agent.stop()
    agent.start()
    lines = Path(f"/proc/{agent.pid()}/smaps_rollup").read_text().splitlines()[1:]
    megabytes = {name: int(kib) * 1024 / 1e6 for name, kib, _ in map(str.split, lines)}
    private = megabytes["Private_Clean:"] + megabytes["Private_Dirty:"]
    return {"private": private, "resident": megabytes["Rss:"]}
