"""`fancastd show`: how a router stands, read from its pinned state. It needs no running agent."""

import contextlib
from typing import Any

from fancast.command import table
from fancast.errors import FancastError
from fancastd.kernel import machine
from fancastd.state import State

_TITLES = {"packets": "PACKETS", "copies": "COPIES", "handovers": "LEFT TO TC"}


def report(state: State) -> dict[str, Any]:
    generation = state.live()
    if generation is None:
        raise FancastError(
            "fancast is not attached here: start it with 'fancastd run --config FILE'"
        )
    with contextlib.closing(generation):
        counters = generation.counters()
    status: dict[str, Any] = state.read_status() | {"pid": state.agent_pid()}
    status["running"] = status["pid"] is not None
    devices = machine.transmitted()
    for port in status.get("interfaces", ()):
        port["dropped"] = devices[port["name"]].dropped if port["name"] in devices else 0
    for name in _TITLES:
        rows = [c._asdict() for c in counters if c.table == name and c.packets]
        status[name] = [{key: row[key] for key in row if key != "table"} for row in rows]
    return status


def render(status: dict[str, Any]) -> str:
    if status["running"]:
        agent = f"running (pid {status['pid']})"
    else:
        agent = "not running; forwarding goes on, and the interfaces are as it last saw them"
    summary = [
        f"agent      {agent}",
        f"address    {status.get('address')}",
        f"protocols  {', '.join(status.get('protocols', ())) or 'none'}",
        f"metrics    {status.get('metrics') or 'off'}",
        *(f"warning    {warning}" for warning in status.get("warnings", ())),
    ]
    ports = [
        (port["name"], port["ingress"], port["egress"], port["dropped"], "; ".join(port["notes"]))
        for port in status.get("interfaces", ())
    ]
    sections = [
        "\n".join(summary),
        table(("INTERFACE", "IN", "OUT", "TX DROPS", "NOTES"), ports, "<<<>"),
    ]
    for name, title in _TITLES.items():
        columns = ("outcome", "protocol", "backend", "packets", "bytes")
        if rows := [[row[column] for column in columns] for row in status[name]]:
            sections.append(table((title, "PROTOCOL", "BACK END", "COUNT", "BYTES"), rows, "<<<>>"))
    return "\n\n".join(sections)
