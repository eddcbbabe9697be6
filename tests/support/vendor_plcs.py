"""A Siemens CPU on snap7's server and a Logix controller on cpppo's, both on loopback.

Each keeps its values in cells, which `over` ties to the registers of a Modbus test PLC. So one plant, and one
test, serves all three links.
"""

import logging
import socket
import struct
import threading
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from itertools import accumulate

from command import wait_until
from modbus_bench import free_port
from modbus_faults import Proxy
from wire_formats import Logix

_FORMATS = {"float32": "f", "int16": "h"}


@dataclass
class RegisterCell:
    """A value in a pyModbusTCP DataBank."""

    bank: object
    tag: object
    low_word_first: bool

    def get(self):
        read = self.bank.get_input_registers if self.tag.table == "input" else self.bank.get_holding_registers
        layout = f">{_FORMATS[self.tag.type]}"
        words = self._ordered(read(self.tag.address, struct.calcsize(layout) // 2))
        return struct.unpack(layout, struct.pack(f">{len(words)}H", *words))[0]

    def set(self, value):
        data = struct.pack(f">{_FORMATS[self.tag.type]}", value)
        words = list(struct.unpack(f">{len(data) // 2}H", data))
        self.bank.set_holding_registers(self.tag.address, self._ordered(words))

    def _ordered(self, words):
        return words[::-1] if self.low_word_first else words


def over(link, bank, rig):
    """The PLC for "s7" or "logix" that holds a Modbus rig's tags. Its `keys` point a study at it."""
    plc = {"s7": S7Cpu, "logix": LogixController}[link]()
    plc.keys = {"rig.url": plc.url}
    for name, tag in rig.tags.items():
        plc.keys[f"rig.tags.{name}.node"] = plc.add(name, RegisterCell(bank, tag, rig.byte_order == "CDAB"))
    return plc


class S7Cpu(ExitStack):
    """It has 512 bytes each of DB7, markers and inputs, in `memory`."""

    def __init__(self):
        from snap7 import Server, SrvArea

        super().__init__()
        self.memory, self._cells = {name: bytearray(512) for name in ("DB7", "M", "I")}, {}
        server, port = Server(log=False), free_port()
        for area, index, name in ((SrvArea.DB, 7, "DB7"), (SrvArea.MK, 0, "M"), (SrvArea.PE, 0, "I")):
            server.register_area(area, index, self.memory[name])
        read, write = server._read_from_memory_area, server._write_to_memory_area

        def read_cells(area, block, start, count):
            for at, layout, cell in self._cells_within(block, start, count):
                struct.pack_into(layout, self.memory["DB7"], at, cell.get())
            return read(area, block, start, count)

        def write_cells(area, block, start, data):
            done = write(area, block, start, data)
            for at, layout, cell in self._cells_within(block, start, len(data)):
                cell.set(*struct.unpack_from(layout, self.memory["DB7"], at))
            return done

        server._read_from_memory_area, server._write_to_memory_area = read_cells, write_cells
        server.start_to("127.0.0.1", port)
        self.callback(lambda: threading.Thread(target=server.stop, daemon=True).start())
        self.url = f"s7://127.0.0.1:{port}"

    def add(self, name, cell):
        self._cells[2 * cell.tag.address] = cell
        return f"DB7.DB{'D' if cell.tag.type == 'float32' else 'W'}{2 * cell.tag.address}"

    def _cells_within(self, block, start, count):
        within = [at for at in sorted(self._cells) if block == 7 and start <= at < start + count]
        return [(at, f">{_FORMATS[self._cells[at].tag.type]}", self._cells[at]) for at in within]


def _members(**names_by_type):
    return {name: kind for kind, names in names_by_type.items() for name in names.split()}


STRUCTURES = {
    "PID": _members(REAL="SP KP KI KD MAXS MINS DB UPD PV OUT", BOOL="PE SWM DOE NDF"),
    "PID_ENHANCED": _members(
        REAL="PV PVEUMax PVEUMin SPProg SPOper PGain IGain DGain ZCDeadband CV SP DeltaT",
        BOOL="DependIndepend PVEProportional PVEDerivative DSmoothing ProgOper Auto CasRat",
    ),
    "Reals": _members(REAL="Kp Ti SP PV"),
    "Ints": _members(INT="PV OP State beat"),
}
LOGIX_TAGS = {
    "TIC101": "PID",
    "Program:Main.FIC7": "PID_ENHANCED",
    "Program:Main.Level": "REAL",
    "Real": "Reals",
    "Int": "Ints",
    "Status": "DINT",
    "Small": "SINT",
    "Row": "REAL[4]",
    "Text": "SSTRING",
}
_TYPE_CODES = {"BOOL": 0xC1, "SINT": 0xC2, "INT": 0xC3, "DINT": 0xC4, "REAL": 0xCA, "SSTRING": 0xDA}
_TYPE_CODES |= {name: 0x8000 | number for number, name in enumerate(STRUCTURES, 0x101)}


@cache
def _cpppo():
    """The port and the attributes of cpppo's simulator. They are globals, so a process has one."""
    from cpppo.server.enip import device, main

    attributes = {}

    class Attribute(device.Attribute):
        cell = None

        def __init__(self, name, type_cls, default):
            super().__init__(name, type_cls, default)
            attributes[name] = self

        def __getitem__(self, key):
            if self.cell:
                self.value = self.cell.get()
            return super().__getitem__(key)

        def __setitem__(self, key, value):
            super().__setitem__(key, value)
            if self.cell:
                self.cell.set(self.value)

    tags = [f"{name}={kind}" for name, kind in LOGIX_TAGS.items() if kind not in STRUCTURES]
    tags += [
        f"{name}.{member}={member_kind}"
        for name, kind in LOGIX_TAGS.items()
        for member, member_kind in STRUCTURES.get(kind, {}).items()
    ]
    port, root = free_port(), logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    arguments = ["--no-config", "--no-udp", "--address", f"127.0.0.1:{port}", *tags]
    threading.Thread(target=main.main, args=(arguments, Attribute), daemon=True).start()

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    wait_until(listens)
    root.setLevel(level)
    root.handlers[:] = handlers
    return port, attributes


class LogixController(Proxy):
    """It has LOGIX_TAGS, which start at 0 and are reached as `plc["TIC101.KP"]`. One at a time.

    cpppo lacks the list of tags, writes of one bit and read-only tags. Those are answered here, after
    Rockwell's manual on data access.

    With `prompt`, so are reads and writes of cells. cpppo takes 10 ms of processor time over each request,
    so on a busy computer it confirms a set-point too late for any experiment to count.
    """

    def __init__(self):
        port, self._attributes = _cpppo()
        for each in self._attributes.values():
            each.cell, each.default = None, type(each.default)() if each.scalar else [0.0] * len(each)
        super().__init__(f"logix://127.0.0.1:{port}")
        self.answer, self.read_only, self.prompt = self._answer, set(), True

    def __getitem__(self, name):
        return self._attributes[name].value

    def __setitem__(self, name, value):
        self._attributes[name].default = value

    def add(self, name, cell):
        node = f"{'Real' if cell.tag.type == 'float32' else 'Int'}.{name}"
        self._attributes[node].cell = cell
        return node

    def _answer(self, frame):
        if frame[0] != 0x70:
            return None
        services = Logix.services_in(frame)
        code, path, data = services[0]
        if code == 0x55:
            return Logix.reply(frame, _tag_list(_name_in(path)))
        if path.startswith(b"\x20\x6c"):
            return Logix.reply(frame, _template(int.from_bytes(path[4:6], "little"), code))
        if code == 0x4E:
            setting, clearing = struct.unpack("<ii", data[2:])
            self[_name_in(path)] = (self[_name_in(path)] | setting) & clearing
            return Logix.reply(frame, b"")
        if code == 0x4D and self.read_only & {_name_in(path) for _, path, _ in services}:
            return self._write_the_others(frame, services)
        cells = [getattr(self._attributes.get(_name_in(path)), "cell", None) for _, path, _ in services]
        if self.prompt and code in (0x4C, 0x4D) and all(cells):
            replies = [_serve(cell, code, data) for cell, (_, _, data) in zip(cells, services, strict=True)]
            return Logix.reply(frame, _joined(replies) if frame[46] == 0x0A else replies[0][4:])
        return None

    def _write_the_others(self, frame, services):
        if len(services) == 1:
            return Logix.refusal(frame, 0x0F)
        replies = []
        for _, path, data in services:
            refused = _name_in(path) in self.read_only
            if not refused:
                self._attributes[_name_in(path)][0] = struct.unpack("<f", data[4:])[0]
            replies.append(bytes([0xCD, 0, 0x0F * refused, 0]))
        return Logix.reply(frame, _joined(replies), 0x1E)


def _serve(cell, code, data):
    """The reply to one read or write."""
    layout, done = f"<{_FORMATS[cell.tag.type]}", bytes([code | 0x80, 0, 0, 0])
    if code == 0x4D:
        cell.set(*struct.unpack(layout, data[4:]))
        return done
    kind = _TYPE_CODES["REAL" if cell.tag.type == "float32" else "INT"]
    return done + struct.pack("<H", kind) + struct.pack(layout, cell.get())


def _joined(replies):
    """As the reply to several services has them: their count, where each begins, and then each."""
    starts = accumulate(map(len, replies[:-1]), initial=2 + 2 * len(replies))
    return struct.pack(f"<{len(replies) + 1}H", len(replies), *starts) + b"".join(replies)


def _name_in(path):
    names = []
    while path.startswith(b"\x91"):
        names.append(path[2 : 2 + path[1]].decode())
        path = path[2 + path[1] + path[1] % 2 :]
    return ".".join(names)


def _tag_list(program):
    scoped = {
        name.rpartition(".")[2]: kind
        for name, kind in LOGIX_TAGS.items()
        if name.rpartition(".")[0] == program
    }
    listed = b""
    for number, (name, kind) in enumerate((scoped | ({} if program else {"Program:Main": ""})).items(), 1):
        kind, _, size = kind.rstrip("]").partition("[")
        code = _TYPE_CODES.get(kind, 0x1068) | (0x2000 if size else 0)
        listed += struct.pack("<IH", number, len(name)) + name.encode()
        listed += struct.pack("<H3I", code, int(size or 0), 0, 0)
    return listed


def _template(number, service):
    """A structure's attributes for service 3, and else its members and names."""
    name = list(STRUCTURES)[number - 0x101]
    members = STRUCTURES[name]
    layout = b"".join(struct.pack("<HHI", 0, _TYPE_CODES[kind], 0) for kind in members.values())
    layout += "\0".join([name, *members, ""]).encode()
    layout += bytes(-len(layout) % 4)
    if service != 3:
        return layout
    return struct.pack(
        "<3HI2HH2HH2HH", 4, 4, 0, (len(layout) + 20) // 4, 3, 0, 0, 2, 0, len(members), 1, 0, 0
    )
