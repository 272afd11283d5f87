"""Packet sockets on a lab's interfaces, and capture files."""

import contextlib
import socket
import struct
from pathlib import Path

from fancast import sockets

CAPTURES = Path(__file__).parents[3] / "shared/captures"
ETHERTYPES = {4: 0x0800, 6: 0x86DD}
ICMP, IGMP, UDP, ICMPV6 = 1, 2, 17, 58
CHANNEL_PORT = 1021


def upper(packet):
    """The protocol after the IP header and any Hop-by-Hop header, and its bytes."""
    if packet[0] >> 4 == 4:
        return packet[9], packet[(packet[0] & 15) * 4 :]
    if packet[6] == 0 and len(packet) > 41:
        return packet[40], packet[40 + 8 * (packet[41] + 1) :]
    return packet[6], packet[40:]


def is_icmp(packet):
    return upper(packet)[0] in (ICMP, ICMPV6)


def is_data(packet):
    """Not neighbour discovery, IGMP, MLD or a message to or from an agent."""
    protocol, data = upper(packet)
    if protocol == UDP:
        return CHANNEL_PORT.to_bytes(2) not in (data[:2], data[2:4])
    return protocol != IGMP and not (protocol == ICMPV6 and data[0] >= 128)


def write_pcap(path, packets):
    frames = [bytes(12) + ETHERTYPES[4 if p[0] >> 4 == 4 else 6].to_bytes(2) + p for p in packets]
    records = (struct.pack("<4I", 0, 0, len(frame), len(frame)) + frame for frame in frames)
    path.write_bytes(struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path


class Capture:
    """The IP packets that arrive on an interface and reach the stack."""

    def __init__(self, lab, node, interface=None, keep=is_data):
        self._keep = keep
        self.interface = interface or next(iter(lab.nodes[node]["interfaces"]))
        with lab.inside(node):
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self.socket.bind((self.interface, 3))  # ETH_P_ALL, which is heard before TC
        sockets.enlarge(self.socket, socket.SO_RCVBUF)
        self.socket.setblocking(False)
        self.mac = self.socket.getsockname()[4]
        self.frames = []

    def read(self):
        """The packets so far, from the IP header on."""
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, (_, protocol, direction, *_) = self.socket.recvfrom(2**16)
                incoming = protocol in ETHERTYPES.values() and direction != socket.PACKET_OUTGOING
                if incoming and self._keep(frame[14:]):
                    self.frames.append(frame)
        return [frame[14:] for frame in self.frames]

    def clear(self):
        self.read()
        self.frames.clear()
