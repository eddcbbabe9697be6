"""A Modbus request, and what a reply to it must look like. The same bytes travel over TCP and RTU."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from ..codec import to_bytes, to_words
from .tag_map import BIT_TABLES, Table

# These numbers are all from the Modbus application protocol specification.
READ_FUNCTIONS: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS, MASK_WRITE = 5, 6, 15, 16, 22
_COIL_ON = 0xFF00
_EXCEPTION_FLAG = 0x80
_EXCEPTION_SIZE = 2


@dataclass(frozen=True)
class Request:
    pdu: bytes
    """The function code and its data, without the unit id and the framing."""
    reply_start: bytes
    """The bytes with which a successful reply begins."""
    reply_size: int
    """The length of a successful reply, in bytes."""
    action: str
    """What is asked, in words that follow "could not"."""

    @classmethod
    def read(cls, table: Table, address: int, count: int) -> Self:
        function = READ_FUNCTIONS[table]
        size = math.ceil(count / 8) if table in BIT_TABLES else 2 * count
        pdu = struct.pack(">BHH", function, address, count)
        return cls(pdu, bytes([function, size]), 2 + size, f"read {count} from {table} address {address}")

    @classmethod
    def write_block(cls, table: Table, address: int, words: Sequence[int]) -> Self:
        if table == "coil":
            bits = sum(bool(word) << place for place, word in enumerate(words))
            function, data = WRITE_COILS, bits.to_bytes(math.ceil(len(words) / 8), "little")
        else:
            function, data = WRITE_REGISTERS, to_bytes(words)
        header = struct.pack(">BHH", function, address, len(words))
        action = f"write {len(words)} register{'s' * (len(words) > 1)} to {table} address {address}"
        return cls(header + bytes([len(data)]) + data, header, len(header), action)

    @classmethod
    def write_single(cls, table: Table, address: int, word: int) -> Self:
        function, value = (WRITE_COIL, _COIL_ON * bool(word)) if table == "coil" else (WRITE_REGISTER, word)
        pdu = struct.pack(">BHH", function, address, value)
        return cls(pdu, pdu, len(pdu), f"write {table} address {address}")

    @classmethod
    def write_bit(cls, address: int, bit: int, word: int) -> Self:
        """Gives one bit of a holding register the value that it has in `word`. The device keeps the rest."""
        pdu = struct.pack(">BHHH", MASK_WRITE, address, 0xFFFF ^ 1 << bit, word)
        return cls(pdu, pdu, len(pdu), f"write bit {bit} of holding address {address}")

    def as_read(self) -> Self:
        """A read of the one register or coil that this request writes."""
        return self.read(
            "coil" if self.function == WRITE_COIL else "holding", int.from_bytes(self.pdu[1:3]), 1
        )

    @property
    def function(self) -> int:
        return self.pdu[0]

    @property
    def reply_equals_request(self) -> bool:
        """Whether the device confirms by sending the request back, as for functions 5, 6 and 22."""
        return self.reply_start == self.pdu

    @property
    def reply_sizes(self) -> tuple[int, int]:
        """The lengths in bytes of a successful reply and of an exception."""
        return self.reply_size, _EXCEPTION_SIZE

    def is_answered_by(self, reply: bytes) -> bool:
        """Whether `reply` has the function, the length and the address that belong to this request."""
        succeeded = len(reply) == self.reply_size and reply.startswith(self.reply_start)
        return succeeded or self.exception_in(reply) is not None

    def exception_in(self, reply: bytes) -> int | None:
        """The exception code, if `reply` is an exception to this request's function."""
        is_exception = len(reply) == _EXCEPTION_SIZE and reply[0] == self.function | _EXCEPTION_FLAG
        return reply[1] if is_exception else None


def values_in(reply: bytes, table: Table, count: int) -> list[int]:
    """The `count` registers or bits in the successful reply to a read."""
    data = reply[2:]
    if table in BIT_TABLES:
        return [data[place // 8] >> place % 8 & 1 for place in range(count)]
    return to_words(data)
