"""Networks for the lab's tests."""

TWO_LANS = {
    "routers": ["r0", "r1", "r2"],
    "hosts": ["s", *(f"e{n}" for n in range(1, 9))],
    "links": [
        ["s", "r0"],
        ["r0", "r1"],
        ["r0", "r2"],
        ["r1", "e1", "e2", "e3", "e4"],
        ["r2", "e5", "e6", "e7", "e8"],
    ],
}


def random_topology(rng):
    """A tree of routers with a few more links and a transit LAN. Some routers are plain."""
    names = [f"r{n}" for n in range(rng.randint(5, 8))]
    pairs = {frozenset((name, rng.choice(names[:n]))) for n, name in enumerate(names) if n}
    pairs |= {frozenset(rng.sample(names, 2)) for _ in range(2)}
    links = [["s", "r0"], *sorted(map(sorted, pairs)), [*rng.sample(names, 3), "e0"]]
    hosts = ["s", "e0"]
    for name in rng.choices(names, k=8):
        lan = [f"e{len(hosts) + n}" for n in range(rng.choice([1, 1, 3, 6]))]
        hosts += lan
        links.append([name, *lan])
    return {
        "routers": names,
        "plain": rng.sample(names, rng.randint(0, 3)),
        "hosts": hosts,
        "links": links,
    }


BEHIND_A_FIREWALL = {
    "routers": ["wall", "r0", "r1", "r2"],
    "plain": ["wall"],
    "hosts": ["s", "e1", "e2", "e3", "e4"],
    "links": [
        *(["s", "wall"], ["wall", "r0"], ["r0", "r1"], ["r0", "r2"]),
        *(["r1", "e1", "e2"], ["r2", "e3", "e4"]),
    ],
}

# Its routers take every protocol that a sender has.
EVERY_SCHEME = {
    "protocol": "source-multicast",
    "agent": {"protocols": ["meadcast", "xcast", "source-multicast"], "meadcast": {"udp": True}},
}
