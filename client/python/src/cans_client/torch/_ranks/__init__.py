"""Sharing a step among the processes of a torch.distributed job."""

from .agreement import Claim, ProcessGroup, Ranks, Team
from .exchange import Exchange
from .owners import Route, assign
from .rows import RowSums, over_shards, zeros_by_expert
from .spread import Spread, is_distributed, local, local_gradient
