"""Bodies of any size that take no memory, and whose every byte can be checked."""
import hashlib
import random

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

_BLOCK = 64 * KIB
_NOISE = random.Random(0).randbytes(MIB + _BLOCK)


class Seeded:
    """Acts like read-only bytes: len(body), body[10:20], bytes(body), body == data.

    The content depends on the seed and the offset, so misplaced or foreign bytes are noticed.
    """

    def __init__(self, size, seed=0):
        self.size = size
        self.seed = seed

    def _block(self, index):
        stamp = hashlib.blake2s(f"{self.seed}/{index}".encode(), digest_size=16).digest()
        start = int.from_bytes(stamp, "little") % MIB
        return stamp + _NOISE[start:start + _BLOCK - len(stamp)]

    def __len__(self):
        return self.size

    def __getitem__(self, span):
        start, end, _ = span.indices(self.size)
        first = start // _BLOCK
        blocks = b"".join(map(self._block, range(first, -(-end // _BLOCK))))
        return blocks[start - first * _BLOCK:end - first * _BLOCK]

    def __bytes__(self):
        return self[:]

    def __eq__(self, other):
        return len(other) == self.size and self[:] == other[:]

    def __repr__(self):
        return f"Seeded({self.size}, seed={self.seed!r})"


def check_bytes(data, expected, offset):
    """Fails unless `data` is what `expected` (bytes or Seeded) holds at `offset`."""
    wanted = expected[offset:offset + len(data)]
    if data != wanted:
        same = next((at for at, pair in enumerate(zip(data, wanted)) if pair[0] != pair[1]),
                    len(wanted))
        raise AssertionError(f"wrong byte at offset {offset + same}: got "
                             f"{data[same:same + 16]!r}, expected {wanted[same:same + 16]!r}")
