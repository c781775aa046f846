"""PyTorch optimizers that orthogonalize with CANS."""

from cans_client.torch._function import orthogonalize
from cans_client.torch._muon import Muon
from cans_client.torch._muon_adamw import MuonAdamW
from cans_client.torch._split import split_parameters
from cans_client.torch._stiefel import StiefelAdam, StiefelSGD, to_stiefel_

__all__ = [
    "Muon",
    "MuonAdamW",
    "StiefelAdam",
    "StiefelSGD",
    "orthogonalize",
    "split_parameters",
    "to_stiefel_",
]
