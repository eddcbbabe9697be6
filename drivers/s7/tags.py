"""Named values in the data blocks, markers, inputs and outputs of a Siemens S7 CPU."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from labtuner.rig import Reading
from labtuner.study import Study

from ..codec import Codec, to_bytes, to_words
from ..coded_tags import CodedTags, refused
from ..diagnosis import Diagnosis
from ..places import blocks_to_write
from ..retrying_link import RefusedError
from .addresses import Operand, locate, operands, possible_mistakes
from .link import BYTES_IN_A_WRITE, ITEMS_IN_A_READ, S7Link


class S7Tags(CodedTags):
    """The Tags protocol over S7's PUT/GET."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._link = S7Link(study.rig)
        self._operands = operands(study)
        self._were_read: set[str] = set()
        self.description = f"Siemens S7 at {self._link}"

    def open(self) -> None:
        self._link.open()

    def read(self, names: Sequence[str]) -> dict[str, float]:
        values = {}
        for first in range(0, len(names), ITEMS_IN_A_READ):
            asked = [self._operands[name] for name in names[first : first + ITEMS_IN_A_READ]]
            for each, answer in zip(asked, self._link.read(asked), strict=True):
                if isinstance(answer, RefusedError):
                    raise refused([each.name], answer, each.name in self._were_read)
                values[each.name] = each.codec.decode(_words(answer))
        self._were_read.update(names)
        return values

    def write(self, values: Mapping[str, float]) -> None:
        """Nothing is sent unless all values fit their types. Tags that adjoin go in one request."""
        encoded = self._encoded(values)
        for block in blocks_to_write([self._operands[name] for name in values], BYTES_IN_A_WRITE):
            first, names = block[0], [each.name for each in block]
            data = b"".join(to_bytes(encoded[each.name])[-each.size :] for each in block)
            try:
                if first.codec.bit is None:
                    self._link.write(replace(first, size=len(data)), data)
                else:
                    self._link.write_bit(first, int(any(data)))
            except RefusedError as refusal:
                raise refused(names, refusal) from None

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        return Diagnosis(
            self._study,
            names,
            locate,
            self._fetch,
            possible_mistakes,
            raw_in_words=lambda operand, words: to_bytes(words)[-operand.size :].hex(" ").upper(),
        ).readings()

    def close(self) -> None:
        self._link.close()

    def _codec(self, name: str) -> Codec:
        return self._operands[name].codec

    def _fetch(self, operand: Operand) -> list[int]:
        (answer,) = self._link.read([operand])
        if isinstance(answer, RefusedError):
            raise answer
        return _words(answer)


def _words(data: bytes) -> list[int]:
    """A single byte fills the lower half of a word."""
    return to_words(data.rjust(2, b"\0"))
