"""Packet sockets on a lab's interfaces."""

import contextlib
import socket

from fancast import sockets

ETH_P_IPV6 = 0x86DD
ICMPV6 = 58


def is_link_noise(packet):
    """Neighbour discovery and MLD."""
    return packet[24] == 0xFF or (packet[6] == ICMPV6 and packet[40] >= 128)


class Capture:
    """Every IPv6 packet that arrives on an interface and reaches the stack."""

    def __init__(self, lab, node, interface=None):
        self.interface = interface or next(iter(lab.nodes[node]["interfaces"]))
        with lab.inside(node):
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self.socket.bind((self.interface, 3))  # ETH_P_ALL, which is heard before TC
        sockets.enlarge(self.socket, socket.SO_RCVBUF)
        self.socket.setblocking(False)
        self.mac = self.socket.getsockname()[4]
        self.frames = []

    def read(self):
        """The packets so far, from the IPv6 header on."""
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, (_, protocol, direction, *_) = self.socket.recvfrom(2**16)
                incoming = protocol == ETH_P_IPV6 and direction != socket.PACKET_OUTGOING
                if incoming and not is_link_noise(frame[14:]):
                    self.frames.append(frame)
        return [frame[14:] for frame in self.frames]

    def clear(self):
        self.read()
        self.frames.clear()
