"""Sharing a step among the processes of a torch.distributed job."""

from cans_client.torch._ranks.agreement import Claim, ProcessGroup, Ranks, Team
from cans_client.torch._ranks.exchange import Exchange
from cans_client.torch._ranks.owners import Route, assign
from cans_client.torch._ranks.rows import RowSums, over_shards, zeros_by_expert
from cans_client.torch._ranks.spread import Spread, is_distributed, local, local_gradient
