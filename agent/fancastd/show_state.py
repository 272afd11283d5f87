"""The control plane's part of `fancastd show`: for each table, its headings and its rows."""

from collections.abc import Iterator
from typing import Any

Table = tuple[tuple[str, ...], list[tuple[object, ...]]]

_ROLES = ("xcast", "bier", "ccsm", "oasis", "candidate", "designated")


def tables(status: dict[str, Any]) -> Iterator[Table]:
    yield from _domain(status)
    yield from _edge(status.get("edge", []))
    yield (
        ("UPSTREAM", "SPEAKS", "FROM", "GROUPS"),
        [
            (u["interface"], f"{u['protocol'].upper()}v{u['version']}", u["address"], u["groups"])
            for u in status.get("upstream", ())
        ],
    )
    for name, describe in _PROTOCOLS.items():
        if status.get(name):
            yield from describe(status[name])


def _domain(status: dict[str, Any]) -> Iterator[Table]:
    yield (
        ("NEIGHBOUR", "INTERFACE", "ROUTER", "ROLES"),
        [
            (n["address"], n["interface"], n["router"], ", ".join(r for r in _ROLES if n.get(r)))
            for n in status.get("neighbours", ())
        ],
    )
    tunnels = status.get("tunnels", ())
    yield ("TUNNEL TO", "STATE"), [(t["to"], "up" if t["up"] else "down") for t in tunnels]


def _edge(links: list[dict[str, Any]]) -> Iterator[Table]:
    yield (
        ("EDGE", "PROTOCOL", "QUERIER", "SERVED BY"),
        [
            (
                link["interface"],
                link["protocol"].upper(),
                "this router" if link["is_querier"] else link["querier"],
                "this router" if link["designated"] else "another router",
            )
            for link in links
        ],
    )
    yield (
        ("GROUP", "INTERFACE", "HOSTS", "SOURCES"),
        [
            (
                g["group"],
                link["interface"],
                f"{link['protocol'].upper()}v{g['version']}",
                _filter(g),
            )
            for link in links
            for g in link["groups"]
        ],
    )


def _xcast(state: dict[str, Any]) -> Iterator[Table]:
    yield (
        ("XCAST+ REQUEST", "STATE", "AT"),
        [
            (_channel(request), name, _some(request[name]))
            for request in state["requests"]
            for name in ("registered", "waiting", "refused")
            if name in request
        ],
    )
    rows: list[tuple[object, ...]] = [
        (_channel(c), _some(c["routers"])) for c in state["registered"]
    ]
    yield ("XCAST+ CHANNEL", "REGISTERED ROUTERS"), rows


def _source_multicast(state: dict[str, Any]) -> Iterator[Table]:
    yield (
        ("BFR-IDS", "NEIGHBOUR", "INTERFACE", "TOWARDS"),
        [(_some(e["bfr_ids"]), e["kind"], e["interface"], e["towards"]) for e in state["bift"]],
    )
    yield (
        (f"SCR TUPLE (OF {state['scr_count']:,})", "SENDER", "ACRS"),
        [(e["identifier"], e["sender"], _some(e["acrs"])) for e in state["scr"]],
    )
    yield (
        (f"ACR TUPLE (OF {state['acr_count']:,})", "SENDER", "RECEIVERS"),
        [(e["identifier"], e["sender"], e["receivers"]) for e in state["acr"]],
    )


def _ccsm(state: dict[str, Any]) -> Iterator[Table]:
    yield (
        ("MMC", "GROUPS", "ENTRIES", "STATE"),
        [
            (mmc["urls"][0], _some(mmc["groups"]), mmc["entries"], mmc["problem"] or "reached")
            for mmc in state["mmcs"]
        ],
    )
    yield (
        ("CCSM MEMBER", "INTERFACE", "GROUP", "ROLE"),
        [(m["aid"], m["interface"], m["group"], m["role"]) for m in state["members"]],
    )


def _oasis(state: dict[str, Any]) -> Iterator[Table]:
    yield (
        ("PREFIX NEIGHBOUR", "PEER", "STATE", "GROUPS"),
        [
            (n["prefix"], n["peer"], "up" if n["alive"] else "silent", _some(n["groups"]))
            for n in state["neighbours"]
        ],
    )


_PROTOCOLS = {
    "xcast": _xcast,
    "source_multicast": _source_multicast,
    "ccsm": _ccsm,
    "oasis": _oasis,
}


def _channel(entry: dict[str, Any]) -> str:
    return f"({entry['source']}, {entry['group']})"


def _filter(group: dict[str, Any]) -> str:
    if group["mode"] == "include":
        return _some(group["sources"])
    return f"all but {_some(group['sources'])}" if group["sources"] else "all"


def _some(addresses: list[object]) -> str:
    return ", ".join(map(str, addresses[:3])) + (
        f" and {len(addresses) - 3:,} more" * (len(addresses) > 3)
    )
