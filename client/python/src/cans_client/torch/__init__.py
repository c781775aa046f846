"""PyTorch optimizers that orthogonalize with CANS."""

from cans_client import _released
from cans_client.torch import _upgrades
from cans_client.torch._function import orthogonalize
from cans_client.torch._optimizers.muon import Muon
from cans_client.torch._optimizers.muon_adamw import MuonAdamW, MuonAdamWFactory
from cans_client.torch._optimizers.stiefel import StiefelAdam, StiefelSGD, to_stiefel_
from cans_client.torch._polar.parametrization import orthogonal
from cans_client.torch._routing.split import split_parameters

__all__ = [
    "Muon",
    "MuonAdamW",
    "MuonAdamWFactory",
    "StiefelAdam",
    "StiefelSGD",
    "orthogonal",
    "orthogonalize",
    "split_parameters",
    "to_stiefel_",
]

_released.publish(globals())
_upgrades.keep_old_names(globals())
