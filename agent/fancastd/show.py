"""`fancastd show`: how a router stands, read from its pinned state. It needs no running agent."""

import contextlib
import json
import sys
import time
from typing import Any

from fancast.command import table
from fancast.errors import FancastError
from fancastd import show_state
from fancastd.counters import saved_bytes
from fancastd.hints import hints
from fancastd.kernel import machine
from fancastd.meadcast import potential
from fancastd.state import State

_TITLES = {"packets": "PACKETS", "copies": "COPIES", "handovers": "LEFT TO TC"}
_COLUMNS = {
    "outcome": "",
    "protocol": "PROTOCOL",
    "backend": "BACK END",
    "packets": "COUNT",
    "bytes": "BYTES",
    "per_second": "PER SECOND",
}
_POLICIES = {
    "routing_rules": ("routing rule", "routing rules"),
    "ipsec_policies": ("IPsec policy", "IPsec policies"),
}
_MOST_ROWS = 50
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def report(state: State) -> dict[str, Any]:
    generation = state.live()
    if generation is None:
        raise FancastError(
            "fancast is not attached here: start it with 'fancastd run --config FILE'"
        )
    with contextlib.closing(generation):
        counters, discovered = generation.counters(), potential.survey(generation.objects)
    status: dict[str, Any] = state.read_status() | {"pid": state.agent_pid()}
    status["running"] = status["pid"] is not None
    devices = machine.transmitted()
    for port in status.get("interfaces", ()):
        port["dropped"] = devices[port["name"]].dropped if port["name"] in devices else 0
    for name in _TITLES:
        rows = [c._asdict() for c in counters if c.table == name and c.packets]
        status[name] = [{key: row[key] for key in row if key != "table"} for row in rows]
    counts = state.read("messages")
    status |= state.read("groups") | {
        key: counts.get(key, []) for key in ("messages", "unverified")
    }
    status |= {"saved_bytes": sum(saved_bytes(counters).values()), "discovered": discovered}
    status.pop("format", None)
    status["hints"] = hints(status)
    return status


def watch(state: State, interval: float, *, as_json: bool) -> None:
    """Until it is interrupted. As JSON, each report is a line."""
    before: dict[tuple[str, ...], int] | None = None
    seen_at = 0.0
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            status, now = report(state), time.monotonic()
            rows = {
                (name, row["protocol"], row["backend"], row["outcome"]): row
                for name in _TITLES
                for row in status[name]
            }
            for key, row in rows.items() if before is not None else ():
                more = row["packets"] - (before or {}).get(key, 0)
                row["per_second"] = round(max(more, 0) / (now - seen_at))
            before, seen_at = {key: row["packets"] for key, row in rows.items()}, now
            start = _CLEAR_SCREEN if sys.stdout.isatty() else ""
            print(json.dumps(status) if as_json else f"{start}{render(status)}\n", flush=True)
            time.sleep(interval)


def _kernel_policy(counts: dict[str, int]) -> list[str]:
    """One line if any rule or policy may cover a copy. That costs speed, and is no fault."""
    found = [
        f"{count:,} {one if count == 1 else many}"
        for key, (one, many) in _POLICIES.items()
        if (count := counts.get(key))
    ]
    text = f"copies that {' or '.join(found)} may cover go through the kernel"
    return [f"policy     {text}"] if found else []


def render(status: dict[str, Any]) -> str:
    if status["running"]:
        agent = f"running (pid {status['pid']})"
    else:
        agent = "not running; forwarding goes on, and the interfaces are as it last saw them"
    names = [status.get("address", "::"), status.get("ipv4_address", "0.0.0.0")]
    names = [name for name in names if name not in ("::", "0.0.0.0")]
    summary = [
        f"agent      {agent}",
        f"address    {', '.join(names) or 'none'}",
        f"protocols  {', '.join(status.get('protocols', ())) or 'none'}",
        f"metrics    {status.get('metrics') or 'off'}",
        f"saved      {max(0, status['saved_bytes']):,} bytes or more on the links that lead here",
        *_kernel_policy(status.get("kernel_policy", {})),
        *(f"warning    {warning}" for warning in status.get("warnings", ())),
        *(f"hint       {hint}" for hint in status.get("hints", ())),
    ]
    ports = [
        (port["name"], port["ingress"], port["egress"], port["dropped"], "; ".join(port["notes"]))
        for port in status.get("interfaces", ())
    ]
    sections = [
        "\n".join(summary),
        table(("INTERFACE", "IN", "OUT", "TX DROPS", "NOTES"), ports, "<<<>"),
    ]
    if rows := [list(row.values()) for row in status["discovered"]]:
        sections.append(table(("DISCOVERY ON", "WAY", "FLOWS", "SAVABLE"), rows, "<<>>"))
    for heading, found in show_state.tables(status):
        if found:
            more = f"\n... and {len(found) - _MOST_ROWS:,} more: see --json" * (
                len(found) > _MOST_ROWS
            )
            sections.append(table(heading, found[:_MOST_ROWS]) + more)
    for name, title in _TITLES.items():
        shown = [key for key in _COLUMNS if status[name] and key in status[name][0]]
        if rows := [[row[key] for key in shown] for row in status[name]]:
            sections.append(table([_COLUMNS[key] or title for key in shown], rows, "<<<>>>"))
    if rows := [[row["outcome"], row["kind"], row["count"]] for row in status.get("messages", ())]:
        sections.append(table(("MESSAGES", "KIND", "COUNT"), rows, "<<>"))
    return "\n\n".join(sections)
