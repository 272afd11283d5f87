"""`fanlab bench`: fancast beside its baselines, on one core and in one run."""

import contextlib
import itertools
import os
import platform
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from fancast.errors import FancastError, check_range
from fancastd import show
from fanlab.agent import Agent
from fanlab.bench import ccsm_joins, oasis_state, sender, set_up
from fanlab.bench.rig import BATCHED, HOOKS, Rig
from fanlab.bench.tools import Bare, Load
from fanlab.bench.workloads import WORKLOADS
from fanlab.lab import Lab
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
        check_range("--receivers", self.receivers, 2, 63)
        check_range("--size", self.size, 1, 1316)
        check_range("--rounds", self.rounds, 1, 100)
        check_range("--seconds", self.seconds, 0.01, 10)
        check_range("--groups", self.groups, ccsm_joins.FEW_GROUPS + 1, 60_000)


def run(settings: Settings) -> dict[str, Any]:
    payload = numbered(1, settings.size)
    with contextlib.ExitStack() as stack:
        lab = Lab(f"bench-{os.getpid()}")
        load = Load(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        bare = stack.enter_context(contextlib.closing(Bare(settings.size)))
        with lab.claimed(), lab:
            rig = Rig(lab, load, bare, settings.receivers, payload)
            with one_core():
                costs = _measure(rig, bare, settings)
            shares = {name: _share(agent, name) for name, agent in rig.agents.items()}
            memory = max(
                (_memory(agent) for agent in rig.agents.values()), key=lambda m: m["resident"]
            )

        pairs = sender.rounds(load, bare, settings.receivers, payload, settings.seconds)
        with contextlib.closing(pairs), one_core():
            library, loop = map(min, zip(*itertools.islice(pairs, settings.rounds), strict=True))

    repeats = min(settings.rounds, MOST_REPEATS)
    return {
        "ratios": {p: {hook: _ratios(costs, p, hook) for hook in HOOKS} for p in WORKLOADS},
        "bier_transit": {
            name: {
                h: costs[f"ipv6-forwarding{feed}"] / costs[f"bier-transit-{h}{feed}"] for h in HOOKS
            }
            for name, feed in (("batched", BATCHED), ("one by one", ""))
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


def _measure(rig: Rig, bare: Bare, settings: Settings) -> dict[str, float]:
    """Each method's best nanoseconds per delivered copy. Rounds interleave, so noise hits all."""
    for method in rig.methods.values():
        method(0.2)  # fills the caches, and has the agent build its device map
    costs: dict[str, list[float]] = {name: [] for name in rig.methods}
    for _ in range(settings.rounds):
        for name, method in rig.methods.items():
            kind = "SINK_LISTS" if name in rig.keep_headers else "SINK_UNICAST"
            before = bare.delivered(kind)
            wall_ns = method(settings.seconds).wall_ns
            if not (copies := bare.delivered(kind) - before):
                raise FancastError(f"{name} delivered nothing")
            costs[name].append(wall_ns / copies)
    return {name: min(samples) for name, samples in costs.items()}


def _ratios(costs: dict[str, float], protocol: str, hook: str) -> dict[str, float]:
    baselines = {"sendmmsg": "sendmmsg", "bridge": "bridge", "bare": f"bare-{hook}"}
    return {key: costs[name] / costs[f"{protocol}-{hook}"] for key, name in baselines.items()}


def _share(agent: Agent, method: str) -> float:
    """How much of its copying a router did on the hook that it stands for."""
    copies = show.report(agent.state)["copies"]
    own = sum(row["packets"] for row in copies if method.endswith(row["backend"]))
    return float(own / sum(row["packets"] for row in copies))


def _memory(agent: Agent) -> dict[str, float]:
    lines = Path(f"/proc/{agent.pid()}/smaps_rollup").read_text().splitlines()[1:]
    megabytes = {name: int(kib) * 1024 / 1e6 for name, kib, _ in map(str.split, lines)}
    private = megabytes["Private_Clean:"] + megabytes["Private_Dirty:"]
    return {"private": private, "resident": megabytes["Rss:"]}
