"""Two rules of Linux 6.1's verifier that later kernels have relaxed, checked on the bytecode."""

import bisect
import itertools
import struct

import networkx as nx
import pytest

from fancastd.kernel.compiler import compile_image

pytestmark = pytest.mark.kernel

JUMP, CALL, EXIT, MOVE, ADD, FRAME = 0x05, 0x85, 0x95, 0xBF, 0x07, 10


@pytest.fixture(scope="module")
def functions():
    """Each one's instructions, and the functions that it calls."""
    found = {}
    for name, program in compile_image().programs.items():
        code = list(struct.iter_unpack("<BBhi", bytes.fromhex(program.code)))
        starts, names = zip((0, name), *sorted(map(tuple, program.subprograms)), strict=True)
        for start, end, function in zip(starts, (*starts[1:], len(code)), names, strict=True):
            calls = [
                n + 1 + i[3] for n, i in enumerate(code[start:end], start) if i[:2] == (CALL, 16)
            ]
            found[function] = code[start:end], {names[bisect.bisect(starts, n) - 1] for n in calls}
    return found


def successors(at, opcode, offset):
    """In the order of the verifier's search, each with whether it may close a loop."""
    if opcode & 7 not in (5, 6) or opcode == CALL:
        return [(at + 1, False)]
    if opcode == EXIT:
        return []
    return [(at + 1, True)] * (opcode != JUMP) + [(at + 1 + offset, True)]


def test_only_a_jump_closes_a_loop(functions):
    for name, (code, _) in functions.items():
        graph, path = nx.DiGraph(), set()
        for at, (opcode, _, offset, _) in enumerate(code):
            graph.add_edges_from(
                (at, to, {"jump": is_jump}) for to, is_jump in successors(at, opcode, offset)
            )
        for at, to, kind in nx.dfs_labeled_edges(graph, 0):
            if kind == "nontree":
                assert to not in path or graph[at][to]["jump"], name
            else:
                path ^= {to}


def frame_size(code):
    offsets = [1]
    for (opcode, registers, offset, _), following in itertools.pairwise(code):
        base = {1: registers >> 4, 2: registers & 15, 3: registers & 15}.get(opcode & 7)
        if base == FRAME:
            offsets.append(-offset)
        elif (opcode, registers >> 4, following[0]) == (MOVE, FRAME, ADD):
            offsets.append(-following[3])
    return -(-max(offsets) // 32) * 32


def test_a_chain_of_calls_fits_512_bytes_in_frames_of_32(functions):
    def deepest(name):
        code, callees = functions[name]
        size, chain = max(map(deepest, callees), default=(0, []))
        return size + frame_size(code), [name, *chain]

    size, chain = max(map(deepest, functions))
    assert 256 < size <= 512, chain
