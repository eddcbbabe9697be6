"""Named values in the plain registers of a PLC whose program was not changed for labtuner."""

from collections.abc import Mapping, Sequence

from labtuner.errors import RigError
from labtuner.rig import Reading
from labtuner.study import Study

from ..codec import Codec
from ..coded_tags import CodedTags, refused
from ..diagnosis import Diagnosis
from ..places import blocks, blocks_to_write
from ..retrying_link import RefusedError
from .link import ILLEGAL_FUNCTION, Link
from .mistakes import possible_mistakes
from .tag_map import Register, locate, tag_map


class ModbusTags(CodedTags):
    """The Tags protocol over Modbus TCP or RTU."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._link = Link(study.rig)
        self._registers = tag_map(study)
        self.description = f"Modbus registers at {self._link}"

    def open(self) -> None:
        self._link.open()

    def read(self, names: Sequence[str]) -> dict[str, float]:
        values = {}
        for block in blocks({self._registers[name] for name in names}, self._link.read_limit):
            first = block[0].address
            try:
                words = self._link.read(block[0].table, first, block[-1].end - first)
            except RefusedError as refusal:
                raise refused([each.name for each in block], refusal) from None
            for each in block:
                values[each.name] = each.codec.decode(words[each.address - first : each.end - first])
        return {name: values[name] for name in names}

    def write(self, values: Mapping[str, float]) -> None:
        """Nothing is sent unless all values fit their types."""
        encoded = self._encoded(values)
        for block in blocks_to_write([self._registers[name] for name in values], self._link.write_limit):
            if (first := block[0]).codec.bit is None:
                self._write_block(block, encoded)
                continue
            try:
                self._link.write_bit(first.address, first.codec, encoded[first.name])
            except RefusedError as refusal:
                raise refused([first.name], refusal) from None

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        return Diagnosis(
            self._study,
            names,
            locate,
            lambda register: self._link.read(*register.location),
            possible_mistakes,
            lambda refusal: f"the device refuses to read it (exception {refusal.code})",
        ).readings()

    def close(self) -> None:
        self._link.close()

    def _codec(self, name: str) -> Codec:
        return self._registers[name].codec

    def _write_block(self, block: list[Register], encoded: Mapping[str, list[int]]) -> None:
        """A device without block writes gets each value by itself, in the order of `encoded`."""
        table, words = block[0].table, [word for each in block for word in encoded[each.name]]
        if len(block) == 1 or self._link.takes_blocks(table):
            try:
                return self._link.write(table, block[0].address, words)
            except RefusedError as refusal:
                if len(block) == 1 or self._link.takes_blocks(table):
                    raise _write_error(block, refusal) from None
        for each in sorted(block, key=lambda each: list(encoded).index(each.name)):
            self._write_block([each], encoded)
        return None


def _write_error(block: list[Register], refusal: RefusedError) -> RigError:
    error = refused([each.name for each in block], refusal)
    if block[0].size > 1 and refusal.code == ILLEGAL_FUNCTION:
        why = "a longer value would act on the plant while it is half written"
        return RigError(f"{error}. If it has only function 6, give a tag of one register: {why}")
    return error
