"""Which values of which device a study means, however it spells them, and where this computer notes that."""

import hashlib
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from labtuner import plugins
from labtuner.experiment.device_file.address import addresses
from labtuner.study import Study
from labtuner.system.caches import cache_folder

Kind = Literal["lock", "served", "watchdog"]

_FOLDER_AND_SUFFIX = {
    "lock": ("rigs", "lock"),
    "served": ("served", "json"),
    "watchdog": ("watchdogs", "txt"),
}


@dataclass(frozen=True)
class Location:
    """Where a value really lives. What a study leaves open may be anything, and so matches everything."""

    hosts: list[str]
    """Each name and address of the computer, or the serial port's real path."""
    path: list[str | int | None]
    """From there to the value: the protocol, the port, the unit, the table or the node."""
    bits: tuple[int, int] | None = None
    """Its first bit and the one after its last, or None for all that the path names."""
    coding: str = ""
    """The type and the byte order, where the study and not the device gives them."""
    scale: float = 1.0
    offset: float = 0.0

    def overlaps(self, other: "Location") -> bool:
        return (
            (not self.hosts or not other.hosts or not set(self.hosts).isdisjoint(other.hosts))
            and all(a == b or None in (a, b) for a, b in zip(self.path, other.path, strict=False))
            and not (
                self.bits and other.bits and (self.bits[1] <= other.bits[0] or other.bits[1] <= self.bits[0])
            )
        )

    def converted(self, value: float, other: "Location") -> float | None:
        """What `other` reads while this one reads `value`. None unless both are the same raw number."""
        if not self.overlaps(other) or (self.bits, self.coding) != (other.bits, other.coding):
            return None
        return (value - self.offset) / self.scale * other.scale + other.offset


def any_overlap(first: Iterable[Location], second: Iterable[Location]) -> bool:
    others = list(second)
    return any(each.overlaps(other) for each in first for other in others)


def written_names(study: Study) -> list[str]:
    """The inputs or the tuning, and the set-points that the rig holds. The heartbeat is not among them."""
    if not study.hosted:
        return [*study.space.names, *study.setpoints]
    return [*study.inputs, *(n for n in study.setpoints if n in study.rig.tags or not study.rig.tags)]


def locations(study: Study) -> dict[str, Location]:
    """By name, each value that a campaign writes. This may wait for the name server.

    A driver's factory knows them if it has `locations(study, names)`. Else they are taken as they are spelt.
    """
    rig, names = study.rig, written_names(study)
    if rig.is_file:
        # Opening it needs the whole device, so all its names overlap.
        return {name: Location(addresses(study), ["file"], coding=name) for name in names}
    has_tags = rig.driver == "tags"
    if has_tags and rig.heartbeat:
        names.append(rig.heartbeat)
    factory = plugins.load("tags", rig.scheme) if has_tags else plugins.load("rigs", rig.driver)
    if hasattr(factory, "locations"):
        return dict(factory.locations(study, names))
    hosts, path = url_location(rig.url or "")
    path = [rig.driver, rig.unit_id, *path]
    spelt = {n: repr((t.table, t.address, t.node, t.bit)) for n, t in rig.tags.items() if has_tags}
    return {name: Location(hosts, [*path, spelt.get(name, name)]) for name in names}


def url_location(url: str) -> tuple[list[str], list[str | int | None]]:
    """The hosts of any URL, and the start of a path: the scheme, the port, and all that follows."""
    scheme, _, rest = url.strip().partition("://")
    with suppress(ValueError):
        parts = urlsplit(f"//{rest}")
        if parts.hostname and parts.port:
            return host_names(parts.hostname), [
                scheme.lower(),
                parts.port,
                parts.path.strip("/") + parts.query,
            ]
    return [], [scheme.lower(), 0, rest.replace("localhost", "127.0.0.1")]


def host_names(host: str) -> list[str]:
    """The name, and each address that it stands for."""
    names = {host.lower()}
    with suppress(OSError, UnicodeError):
        for *_, socket_address in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM):
            address = ip_address(socket_address[0])
            address = getattr(address, "ipv4_mapped", None) or address
            # A connection to "any address" reaches this computer, and a server mostly has both its loopbacks.
            names.add("127.0.0.1" if address.is_unspecified or str(address) == "::1" else str(address))
    return sorted(names)


def serial_port_names(port: str) -> list[str]:
    """The port behind any link, such as those of /dev/serial/by-id. Windows' names are blind to case."""
    return [os.path.realpath(port) if "/" in port else port.upper().removeprefix("\\\\.\\")] if port else []


def cache_file(study: Study, kind: Kind) -> Path:
    """A path in the user's cache, named after the rig as it is spelt. Neither it nor its folder need exist.

    Earlier releases use the same names, so what goes into a name may not change.
    """
    rig = study.rig
    if kind == "lock":
        tags: object = sorted(repr(rig.tags.get(name, name)) for name in written_names(study))
    else:
        tags = sorted(rig.tags.items())
    where = addresses(study) if rig.is_file else rig.url
    digest = hashlib.sha256(repr((where, rig.unit_id, tags)).encode()).hexdigest()[:24]
    folder, suffix = _FOLDER_AND_SUFFIX[kind]
    return cache_folder() / folder / f"{digest}.{suffix}"
