"""Where each protocol's tags really are, so that two studies which spell one tag differently still meet."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from labtuner.experiment.identity import Location, host_names, serial_port_names
from labtuner.study import Study
from labtuner.study.rig_section import RigSection

from .modbus import tag_map
from .modbus.endpoint import SerialEndpoint, parse_endpoint
from .places import Place
from .s7 import addresses
from .tcp import parse_url

_Path = list[str | int | None]

# Modbus TCP's unit ids for the device itself, which mostly answers to its serial id as well.
_OWN_UNIT_IDS = (0, 255)


def tag_locations(study: Study, names: Sequence[str]) -> dict[str, Location]:
    """The location of each of these tags, for a study that its driver has accepted."""
    locate = {"s7": _s7, "logix": _logix, "opc.tcp": _opcua}.get(study.rig.scheme, _modbus)
    return locate(study.rig, names)


def modbus_device(rig: RigSection) -> tuple[list[str], _Path]:
    """The hosts, and the start of the path, of the unit at the rig's address."""
    endpoint = parse_endpoint(rig.url, rig.unit_id)
    if isinstance(endpoint, SerialEndpoint):
        return serial_port_names(endpoint.port), ["modbus", None, rig.unit_id]
    unit_id = None if rig.unit_id in _OWN_UNIT_IDS else rig.unit_id
    return host_names(endpoint.host), ["modbus", endpoint.port, unit_id]


def _modbus(rig: RigSection, names: Sequence[str]) -> dict[str, Location]:
    hosts, path = modbus_device(rig)
    return {name: _numbered(hosts, path, tag_map.locate(name, rig), 16) for name in names}


def _s7(rig: RigSection, names: Sequence[str]) -> dict[str, Location]:
    from .s7 import link

    host, port, options = parse_url(rig.url or "", "", link.URL_OPTIONS)
    # An S7-1200 or S7-1500 answers as slot 0 and as slot 1.
    path: _Path = ["s7", port or link.STANDARD_PORT, options["rack"], max(options["slot"], 1)]
    hosts = host_names(host)
    return {name: _numbered(hosts, path, addresses.locate(name, rig), 8) for name in names}


def _logix(rig: RigSection, names: Sequence[str]) -> dict[str, Location]:
    from .logix import link

    host, port, options = parse_url(rig.url or "", "", link.URL_OPTIONS)
    hosts, found = host_names(host), {}
    for name in names:
        tag = rig.tags[name]
        node, bit = (tag.node or "").replace(" ", "").lower(), tag.bit
        word, _, member = node.rpartition(".")
        if member.isdecimal():
            node, bit = word, int(member)
        path: _Path = ["logix", port or link.STANDARD_PORT, options["slot"], node]
        bits = None if bit is None else (bit, bit + 1)
        found[name] = Location(hosts, path, bits, scale=tag.scale, offset=tag.offset)
    return found


def _opcua(rig: RigSection, names: Sequence[str]) -> dict[str, Location]:
    from .opcua.session import checked_url
    from .opcua.variables import parse_node

    url = urlsplit(checked_url(rig.url or ""))
    hosts, found = host_names(url.hostname or ""), {}
    for name in names:
        tag = rig.tags[name]
        node = parse_node(name, tag.node)
        # Only the server knows which number a namespace's URI has, so it may be any.
        uri = getattr(node, "NamespaceUri", None) or None
        path: _Path = ["opc.tcp", url.port, uri, None if uri else node.NamespaceIndex, repr(node.Identifier)]
        found[name] = Location(hosts, path, scale=tag.scale, offset=tag.offset)
    return found


def _numbered(
    hosts: list[str], path: _Path, place: Place[str] | tag_map.Register, address_bits: int
) -> Location:
    codec, first = place.codec, address_bits * place.address
    bits = (
        (first, address_bits * place.end) if codec.bit is None else (first + codec.bit, first + codec.bit + 1)
    )
    coding = f"{codec.type} {codec.byte_order}"
    return Location(hosts, [*path, place.table], bits, coding, codec.scale, codec.offset)
