"""Where an outstation listens, and whom it lets in."""

import ipaddress
import logging
from dataclasses import dataclass

logger = logging.getLogger(__name__)

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


@dataclass(frozen=True, slots=True)
class Listener:
    host: str  # an IP address
    port: int
    peers: tuple[Network, ...] = ()  # with none, only this machine

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def admits(self, protocol: str, peer: str) -> bool:
        address = ipaddress.ip_address(peer)
        is_listed = any(address in network for network in self.peers) if self.peers else address.is_loopback
        if is_listed:
            logger.info("%s: %s has connected", protocol, peer)
        else:
            logger.warning("%s: refused %s, which --allow-peer does not list", protocol, peer)
        return is_listed
