"""The benchmark's report, as text."""

from collections.abc import Iterator
from typing import Any

from fancast.command import table


def render(report: dict[str, Any]) -> str:
    return "\n\n".join((*_forwarding(report), *_control(report)))


def _forwarding(report: dict[str, Any]) -> Iterator[str]:
    settings = report["settings"]
    yield (
        f"{settings['receivers']} receivers, {settings['size']}-byte payloads, one core, "
        f"best of {settings['rounds']}, Linux {report['kernel']}"
    )
    costs = [(name, round(ns), f"{1e3 / ns:.2f}") for name, ns in report["ns_per_copy"].items()]
    yield table(("METHOD", "NS PER COPY", "MILLION COPIES/S"), costs, "<>>")
    ratios = [
        (f"{protocol} on {hook}", *_times(against))
        for protocol, hooks in report["ratios"].items()
        for hook, against in hooks.items()
    ]
    yield table(("COPIES/S, RELATIVE TO", "SENDMMSG", "BRIDGE", "BARE"), ratios, "<>>>")
    transit = [(f"fed {feed}", *_times(hooks)) for feed, hooks in report["bier_transit"].items()]
    yield table(("BIER TRANSIT, RELATIVE TO IPV6 FORWARDING", "TC", "XDP"), transit, "<>>")


def _times(ratios: dict[str, float]) -> list[str]:
    return [f"{ratio:.2f}x" for ratio in ratios.values()]


def _control(report: dict[str, Any]) -> Iterator[str]:
    overlay, joins, group = report["oasis_state"], report["ccsm_joins"], report["set_up"]
    state = [
        (r["members"], f"{r['mean_mft']:.1f}", r["largest_mft"], f"{r['messages_per_join']:.1f}")
        for r in overlay["rows"]
    ]
    headings = (
        f"OASIS MEMBERS OF {overlay['peers']:,}",
        "MEAN MFT",
        "LARGEST",
        "MESSAGES PER JOIN",
    )
    yield table(headings, state, ">>>>")
    rates = [(row["groups"], round(row["joins_per_second"])) for row in joins["rows"]]
    yield table((f"CCSM GROUPS ON {joins['routers']:,} ROUTERS", "JOINS/S"), rates, ">>")

    cost, memory = report["sender"], report["agent_memory_mb"]
    yield (
        f"A CCSM receiver gets its first datagram {joins['first_datagram']:.3f} s after it asks.\n"
        f"Revocation stops its delivery in {joins['revocation']:.3f} s.\n"
        f"Source-multicast sets {group['members']:,} members up in {group['seconds']:.3f} s.\n"
        f"Sender.send() takes {cost['ns_per_datagram']:,.0f} ns of CPU time: "
        f"{cost['ratio']:.3f} of the C loop's {cost['c_loop_ns']:,.0f} ns.\n"
        f"The agent holds {memory['private']:.0f} MB of private memory "
        f"({memory['resident']:.0f} MB resident)."
    )
