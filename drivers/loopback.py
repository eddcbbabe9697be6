"""Whether an address stays on this computer, which decides what a link may do without keys."""

from ipaddress import ip_address


def is_loopback(host: str) -> bool:
    """Only localhost and a plain loopback address count: another name could stand for anything."""
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False
