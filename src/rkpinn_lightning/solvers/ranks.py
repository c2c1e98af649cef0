"""The processes of a run, and the device of this one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..errors import RunError
from ..work import OutOfWork

Item = TypeVar("Item")
Found = TypeVar("Found")

CPU_ROOM = 4
_FAST_FLOAT64 = {(major, 0) for major in range(6, 11)}  # CUDA's compute capabilities


@dataclass(frozen=True)
class Ranks:
    """This process among those of a run. All of them must make every call together.

    Attributes:
        device: Where the driver would have the work done. It has moved any weights there itself.
        rank: The number of this process, of `count`.
    """

    device: torch.device = torch.device("cpu")  # noqa: RUF009  (it is immutable)
    rank: int = 0
    count: int = 1

    @property
    def room(self) -> int:
        """The memory in GB that sizes the Jacobian's blocks and JᵀJ: all of a GPU's, or `CPU_ROOM`."""
        if self.device.type != "cuda":
            return CPU_ROOM
        return max(CPU_ROOM, int(torch.cuda.get_device_properties(self.device).total_memory) // 2**30)

    @property
    def on_a_large_gpu(self) -> bool:
        """Whether the device is fast in float64, as P100, V100, A100, H100 and B200 are. Others are 30 times slower."""
        return self.device.type == "cuda" and torch.cuda.get_device_capability(self.device) in _FAST_FLOAT64

    def gather(self, mine: Any) -> list[Any]:
        """The object that each rank gives, in the order of the ranks."""
        everyone = [mine] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(everyone, mine)
        return everyone

    def average(self, tensor: Tensor) -> Tensor:
        """The mean of a tensor over the ranks. It may be changed in place."""
        if self.count > 1 and tensor.numel():
            torch.distributed.all_reduce(tensor)
            tensor.div_(self.count)
        return tensor

    def map(self, work: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
        """The result for each item, which only one rank works out. If one fails, every rank raises its error."""
        try:
            mine: object = [work(item) for item in items[self.rank :: self.count]]
        except (RunError, OutOfWork) as error:
            mine = error
        shares = self.gather(mine)
        for failure in (share for share in shares if isinstance(share, Exception)):
            raise failure
        return [shares[k % self.count][k // self.count] for k in range(len(items))]

    def first(self, mine: Found) -> Found:
        """The first rank's value of something that a decision rests on."""
        return cast(Found, self.gather(mine)[0])

    def mean(self, number: float) -> float:
        """The ranks' mean of a number that a decision rests on."""
        return float(self.average(torch.tensor(number, dtype=torch.float64, device=self.device)))
