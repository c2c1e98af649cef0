"""The processes of a run, as far as a solver shares whole pieces of work among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Found = TypeVar("Found")


def _alone(mine: Any) -> list[Any]:
    return [mine]


@dataclass(frozen=True)
class Ranks:
    """This `rank` of a `count`. `gather` gives each rank's object to all, so all must make every call together."""

    rank: int = 0
    count: int = 1
    gather: Callable[[Any], list[Any]] = _alone

    def map(self, work: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
        """The result for each item, which only one rank works out."""
        shares = self.gather([work(item) for item in items[self.rank :: self.count]])
        return [shares[k % self.count][k // self.count] for k in range(len(items))]

    def first(self, mine: Found) -> Found:
        """The first rank's value of something that a decision rests on."""
        return cast(Found, self.gather(mine)[0])
