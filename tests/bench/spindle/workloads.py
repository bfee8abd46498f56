"""What is stored and what is then played. All of it follows from a seed."""
import random
from typing import NamedTuple

from harness import MIB

VIEWERS = 16


class Fetch(NamedTuple):
    """A request for an object of `size` bytes: for all of it, or for the range `part`."""

    path: str
    size: int
    part: range | None = None

    @property
    def span(self):
        return self.part or range(self.size)


class Workload(NamedTuple):
    """A visit is a list of fetches that one viewer makes in turn; these are lists of visits."""

    stored: list
    played: list
    arriving: list = []  # stored during the playback
    fill_bytes_per_s: float | None = None  # for each viewer, in the video's own time


class Catalogue:
    """Makes workloads. `shrink` divides the number of titles."""

    def __init__(self, seed, shrink=1):
        self._random = random.Random(seed)
        self._shrink = shrink

    def _names(self, count):
        return [f"{self._random.getrandbits(40):010x}" for _ in range(count // self._shrink)]

    def _about(self, size, spread=0.15):
        return round(size * self._random.uniform(1 - spread, 1 + spread))

    def _sample(self, items, share=1):
        return self._random.sample(items, round(len(items) * share))

    def segments(self, titles, count, size):
        return [[Fetch(f"/vod/{name}/{'1080p' if size > MIB else '480p'}/segment-{number + 1}.m4s",
                       self._about(size)) for number in range(count)]
                for name in self._names(titles)]

    def films(self, titles):
        return [[Fetch(f"/films/{name}/film.mp4", self._about(48e6))]
                for name in self._names(titles)]

    def in_full(self, titles):
        return Workload(titles, self._sample(titles))

    def leaving_early(self, titles):
        return Workload(titles, [self._skim(title) for title in self._sample(titles)])

    def _skim(self, title):
        """The first 5 to 15% of a title, and 10 to 25% from some later place."""
        if len(title) == 1:
            film, = title
            title = [film._replace(part=range(start, min(start + MIB, film.size)))
                     for start in range(0, film.size, MIB)]
        opening, scene = (max(1, round(len(title) * self._random.uniform(*shares)))
                          for shares in [(0.05, 0.15), (0.10, 0.25)])
        target = self._random.randint(opening + 1, len(title) - scene)
        return title[:opening] + title[target:target + scene]

    def paced(self, titles, bits_per_s):
        # Were all played, together and from their starts, they would retrace the order of writing.
        return Workload(titles, self._sample(titles, 1 / 2), fill_bytes_per_s=bits_per_s / 8)

    def images(self, count):
        images = [[Fetch(f"/images/{100000 + number}.jpg", self._about(40e3, spread=0.75))]
                  for number in range(count // self._shrink)]
        return Workload(self._sample(images), self._sample(images, 1 / 4))

    def while_filling(self, titles):
        old = len(titles) * 2 // 3
        return Workload(titles[:old], self._sample(titles[:old]), arriving=titles[old:])


ROWS = {
    "segments": ("3 MB segments", lambda make: make.in_full(make.segments(24, 12, 3e6))),
    "small": ("300 kB segments", lambda make: make.in_full(make.segments(24, 64, 300e3))),
    "films": ("48 MB films", lambda make: make.in_full(make.films(20))),
    "leave": ("seek and leave, 3 MB segments",
              lambda make: make.leaving_early(make.segments(16, 16, 3e6))),
    "leave-small": ("seek and leave, 300 kB segments",
                    lambda make: make.leaving_early(make.segments(24, 64, 300e3))),
    "leave-films": ("seek and leave, films", lambda make: make.leaving_early(make.films(16))),
    "paced": ("filled at playing speed, 3 MB segments",
              lambda make: make.paced(make.segments(16, 12, 3e6), 6e6)),
    "paced-small": ("filled at playing speed, 300 kB segments",
                    lambda make: make.paced(make.segments(16, 32, 300e3), 1.6e6)),
    "paced-films": ("filled at playing speed, films", lambda make: make.paced(make.films(16), 8e6)),
    "images": ("40 kB images in random order", lambda make: make.images(6000)),
    "filling": ("3 MB segments, while others fill",
                lambda make: make.while_filling(make.segments(24, 12, 3e6))),
}
