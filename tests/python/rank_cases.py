"""The cases of test_distributed.py that take four ranks. Arguments: a server, a folder, cases."""

import itertools
import random
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.distributed.tensor.placement_types import _StridedShard
from transformers.pytorch_utils import Conv1D

from cans_client import CansError, DeadlineExceededError, InvalidArgumentError
from cans_client._errors import BadResultError
from cans_client.torch import Muon, MuonAdamW, StiefelSGD, _device, _tasks, split_parameters
from cans_client.torch._ranks import owners
from generated import collectives, faults
from support import stored, stored_3
from support.on_a_gpu import spoilt
from support.programs import DATA
from support.ranks import launch, traffic
from support.training import assert_same, randn, snapshot, train, weights

SERVER, FOLDER = sys.argv[1], Path(sys.argv[2])
CASES = []


def case(function):
    CASES.append(function)


def spread(tensor, mesh, placements):
    return distribute_tensor(tensor.detach().clone(), mesh, placements, src_data_rank=None)


def whole(params):
    return [w.full_tensor().detach() if isinstance(w, DTensor) else w.detach() for w in params]


def train_sharded(optimizer, params, steps):
    """As `train` does on whole weights. Each shard takes its values from where it really lies."""
    for step in steps:
        for i, weight in enumerate(params):
            gradient = randn(*weight.shape, seed=1000 * (step + 1) + i)
            weight.grad = spread(gradient, weight.device_mesh, weight.placements)
        optimizer.step()


@case
def copies_and_shards_of_16_bit_weights_are_rounded_as_whole_ones():
    mesh = init_device_mesh("cpu", (2, 2))
    for dtype, placements in itertools.product(
        (torch.bfloat16, torch.float16), ([Replicate(), Shard(0)], [Shard(1), Shard(0)])
    ):
        plain = [nn.Parameter(randn(21, 10, seed=i).to(dtype)) for i in range(2)]
        sharded = [nn.Parameter(spread(each, mesh, placements)) for each in plain]
        optimizers = [
            MuonAdamW([{"params": [w], "use_muon": i == 0} for i, w in enumerate(params)])
            for params in (plain, sharded)
        ]
        for step in range(4):
            for weight, shard in zip(plain, sharded, strict=True):
                weight.grad = randn(21, 10, seed=step).to(dtype)
                shard.grad = spread(weight.grad, mesh, placements)
            for each in optimizers:
                each.step()
        assert_same(whole(sharded), whole(plain))


@case
def all_ranks_take_a_step_again_after_one_bad_result_and_none_after_a_bad_gradient():
    mesh = init_device_mesh("cpu", (4,))
    plain = weights(*[(8, 6)] * 4)
    params = [nn.Parameter(spread(each, mesh, [Shard(0)])) for each in plain]
    with (
        mock.patch.object(_tasks, "suits_the_engine", return_value=False),
        mock.patch.object(_device.precision, "has_f16", return_value=True),
    ):
        train(Muon(plain, method="polynomial"), plain, [0])
        with spoilt(torch.nan if dist.get_rank() == 2 else 1), pytest.warns(RuntimeWarning):
            train_sharded(optimizer := Muon(params), params, [0])
    torch.testing.assert_close(whole(params), whole(plain), atol=1e-5, rtol=0)
    errors = {0: BadResultError("a result"), 3: InvalidArgumentError("a gradient")}

    def fail():
        if dist.get_rank() in errors:
            raise errors[dist.get_rank()]

    ranks = optimizer._planner.plan(optimizer.param_groups).ranks
    with pytest.raises(InvalidArgumentError, match="a gradient"), ranks.together():
        fail()


def perceptron(hidden=34, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Linear(8, hidden, bias=False), nn.Tanh(), nn.Linear(hidden, 6, bias=False)
    )


def backward(model, seed):
    model.zero_grad()
    model(randn(16, 8, seed=seed)).sin().sum().backward()


def follows_a_plain_copy(model, plain, make=Muon, **settings):
    """The plain copy takes the wrapped model's own gradients, so the updates must match closely."""
    ours, theirs = (
        make(each if make is MuonAdamW else each.parameters(), 0.02, **given)
        for each, given in ((model, settings), (plain, {"delay": settings.get("delay", False)}))
    )
    for step in range(3):
        backward(model, step)
        for weight, gradient in zip(
            plain.parameters(), whole(w.grad for w in model.parameters()), strict=True
        ):
            weight.grad = gradient
        ours.step()
        theirs.step()
    torch.testing.assert_close(
        whole(model.parameters()), whole(plain.parameters()), rtol=0, atol=1e-7
    )


@case
def random_shapes_meshes_and_placements():
    choose = random.Random(0)
    meshes = [init_device_mesh("cpu", shape) for shape in [(4,), (2, 2), (1, 4), (2, 1, 2)]]
    for trial in range(40):
        groups, plain = [], []
        for i in range(choose.randint(1, 5)):
            layout = choose.choice([None, "conv", "transposed", "experts", "experts_transposed"])
            shape = [choose.randint(1, 11) for _ in range(2 if layout is None else 3)]
            rows = shape[{"transposed": 1, "experts": 1, "experts_transposed": 2}.get(layout, 0)]
            splits = [rows // 3, rows - rows // 3] if rows > 2 and choose.random() < 0.4 else None
            mesh = choose.choice(meshes)
            placements = [
                choose.choice([Replicate(), *map(Shard, range(len(shape)))])
                for _ in range(mesh.ndim)
            ]
            weight, group = randn(*shape, seed=i), {"layout": layout, "splits": splits}
            groups.append({"params": [nn.Parameter(spread(weight, mesh, placements))], **group})
            plain.append({"params": [nn.Parameter(weight)], **group})
        delay = choose.random() < 0.3
        sharing = choose.choice(
            [{}, {"server": SERVER}, {"process_group": True}, {"process_group": False}]
        )
        ours, theirs = Muon(groups, 0.02, delay=delay, **sharing), Muon(plain, 0.02, delay=delay)
        sharded, unsharded = ([g["params"][0] for g in each] for each in (groups, plain))
        with mock.patch.object(owners, "BUCKET_BYTES", choose.choice([1, 300, 1 << 20])):
            train_sharded(ours, sharded, range(3))
            ours.flush()
        train(theirs, unsharded, range(3))
        theirs.flush()
        torch.testing.assert_close(
            whole(sharded), whole(unsharded), rtol=0, atol=1e-6, msg=f"trial {trial}: {{}}".format
        )


@case
def buckets_in_which_some_ranks_own_nothing():
    """One weight travels alone, and the buckets behind it take another way through the mesh."""
    mesh = init_device_mesh("cpu", (2, 2))
    every = list(itertools.product([Replicate(), Shard(0)], repeat=2))
    for first in every:
        for rest in every:
            values = [randn(18, 4, seed=i) for i in range(10)]
            sharded = [
                nn.Parameter(spread(each, mesh, rest if i else first))
                for i, each in enumerate(values)
            ]
            plain = [nn.Parameter(each.clone()) for each in values]
            with mock.patch.object(owners, "BUCKET_BYTES", 1):
                train_sharded(Muon(sharded, 0.02, process_group=True), sharded, range(2))
            train(Muon(plain, 0.02), plain, range(2))
            torch.testing.assert_close(whole(sharded), whole(plain), rtol=0, atol=1e-6)


@case
def idle_experts_between_two_kinds_of_dense_weights():
    """Ranks with fewer buckets must still make their collectives in the others' order."""
    mesh = init_device_mesh("cpu", (2, 2))
    idle, dense = mesh.get_coordinate()[1] == 1, [[Replicate(), Shard(0)], [Shard(0), Shard(1)]]
    for before, after in itertools.permutations(dense):
        # Shapes of its own, or PyTorch's cache would give them an earlier case's equal mesh.
        values = [randn(14, 4, seed=0), randn(2, 14, 4, seed=1), randn(8, 14, seed=2)]
        ways = [before, [Shard(1), Shard(0)], after]
        sharded = [nn.Parameter(spread(v, mesh, way)) for v, way in zip(values, ways, strict=True)]
        plain = [nn.Parameter(each.clone()) for each in values]
        for ours, theirs, way in zip(sharded, plain, ways, strict=True):
            theirs.grad = randn(*theirs.shape, seed=3)
            ours.grad = None if idle and ours.ndim == 3 else spread(theirs.grad, mesh, way)
        for params in (sharded, plain):
            groups = [{"params": [w], "layout": "experts" if w.ndim == 3 else None} for w in params]
            Muon(groups, 0.02).step()
        plain[1].data[1] = values[1][1]
        torch.testing.assert_close(whole(sharded), whole(plain), rtol=0, atol=1e-6)


@case
def fsdp2_hsdp_tensor_parallelism_and_their_combination():
    line, square = (
        init_device_mesh("cpu", (4,)),
        init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp")),
    )

    # PyTorch 2.9's `full_tensor` puts the rows of an uneven strided shard in the wrong order.
    hidden = 34 if torch.__version__ >= "2.10" else 36

    def tensor_parallel(model, mesh):
        return parallelize_module(
            model, mesh, {"0": ColwiseParallel(use_local_output=False), "2": RowwiseParallel()}
        )

    for wrap in (
        lambda model: fully_shard(model, mesh=line),
        lambda model: fully_shard(model, mesh=square),
        lambda model: tensor_parallel(model, line),
        lambda model: fully_shard(tensor_parallel(model, square["tp"]), mesh=square["dp"]),
    ):
        for settings in ({}, {"server": SERVER, "delay": True}, {"make": MuonAdamW}):
            follows_a_plain_copy(wrap(perceptron(hidden)), perceptron(hidden), **settings)


@case
def pipeline_stages_of_equal_shapes_keep_their_own_updates():
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("stage", "dp"))
    stage = mesh["stage"].get_local_rank()
    for settings in ({}, {"server": SERVER}, {"process_group": True}):
        model = fully_shard(perceptron(seed=stage), mesh=mesh["dp"])
        follows_a_plain_copy(model, perceptron(seed=stage), **settings)


@case
def a_gradient_that_is_a_partial_sum_is_completed():
    mesh = init_device_mesh("cpu", (4,))
    (plain,) = weights((9, 5))
    sharded = nn.Parameter(spread(plain, mesh, [Shard(0)]))
    plain.grad = randn(9, 5, seed=1).round()
    sharded.grad = DTensor.from_local(plain.grad / 4, mesh, [Partial()])
    for weight in (plain, sharded):
        Muon([weight], 0.02).step()
    torch.testing.assert_close(whole([sharded]), whole([plain]))


@case
def plain_tensors_make_no_collective_so_ranks_may_step_apart():
    params = weights((6, 4), (7, 4))
    with traffic() as calls:
        if dist.get_rank() == 0:
            train(Muon(params), params, range(2))
            train(StiefelSGD(params), params, range(2))
    assert calls == []

    results = []
    for make in (torch.optim.Muon, lambda *a: Muon(*a, ns_coefficients=(3.4445, -4.7750, 2.0315))):
        model = nn.parallel.DistributedDataParallel(perceptron())
        optimizer = make(model.parameters(), 0.02)
        with model.join():
            for step in range(1 + dist.get_rank()):
                backward(model, 10 * step + dist.get_rank())
                optimizer.step()
        results.append(whole(model.parameters()))
    torch.testing.assert_close(*results, rtol=0, atol=3e-3)


@case
def zero_redundancy():
    model, plain = nn.parallel.DistributedDataParallel(perceptron()), perceptron()
    backward(model, 1)
    for weight, source in zip(plain.parameters(), model.parameters(), strict=True):
        weight.grad = source.grad
    ZeroRedundancyOptimizer(list(model.parameters()), Muon, lr=0.02).step()
    Muon(plain.parameters(), 0.02).step()
    assert_same(whole(model.parameters()), whole(plain.parameters()))


@case
def with_a_server_a_rank_that_never_comes_is_an_error():
    params, control = weights((6, 4)), weights((6, 4))
    optimizer = Muon(params, server=SERVER, timeout=0.5)
    if dist.get_rank() == 0:
        with pytest.raises(DeadlineExceededError, match="process_group=False"):
            train(optimizer, params, range(1))
    dist.barrier()  # No collective was left behind to meet this one.
    if dist.get_rank() != 0:
        with pytest.raises(DeadlineExceededError, match="not every rank"):
            train(optimizer, params, range(1))
    train(Muon(params, server=SERVER), params, range(2))
    train(Muon(control), control, range(2))
    assert_same(params, control)


@case
def an_explicit_group_shares_among_its_own_ranks():
    group = init_device_mesh("cpu", (2, 2)).get_group(1)
    steps = range(dist.get_rank() // 2, 3)
    for make in (Muon, StiefelSGD):
        params, control = weights((6, 4), (9, 4)), weights((6, 4), (9, 4))
        with traffic() as calls:
            train(make(params, process_group=group), params, steps)
        train(make(control), control, steps)
        assert_same(params, control)
        assert calls


@case
def collectives_are_few_and_experts_send_nothing():
    line, square = init_device_mesh("cpu", (4,)), init_device_mesh("cpu", (2, 2))
    for mesh, placements in [
        (line, [Shard(0)]),
        (square, [Replicate(), Shard(0)]),
        (square, [Shard(0), Shard(1)]),
    ]:
        params = [
            nn.Parameter(spread(w, mesh, placements)) for w in weights(*[(16, 8), (8, 24)] * 24)
        ]
        with traffic() as calls:
            train_sharded(Muon(params, server=SERVER), params, range(1))
        assert len(calls) <= 8
    params = [nn.Parameter(spread(randn(6, 16, 8, seed=1), line, [Shard(0)]))]
    with traffic() as calls:
        train_sharded(Muon([{"params": params, "layout": "experts"}]), params, range(1))
    assert {name for name, _ in calls} == {"all_reduce"}, "only the ranks' word that all is well"


@case
def if_one_rank_fails_all_raise_and_nothing_changes():
    mesh = init_device_mesh("cpu", (2, 2))
    for layout, delay in [("conv", False), ("conv", True), ("experts", False)]:
        params = [
            nn.Parameter(spread(w, mesh, [Shard(0), Shard(0)]))
            for w in weights((8, 6, 4), (4, 5, 4))
        ]
        optimizer = Muon([{"params": params, "layout": layout}], delay=delay)
        train_sharded(optimizer, params, range(2))
        before, good = snapshot(optimizer), params[1].grad.clone()
        if dist.get_rank() == 3:
            params[1].grad.to_local()[0, 0, 0] = torch.nan
        with pytest.raises(InvalidArgumentError, match="NaN"):
            optimizer.step()
        if layout == "conv":
            params[1].grad = None if dist.get_rank() == 2 else good
            with pytest.raises(CansError, match="different gradients"):
                optimizer.step()
        assert_same(snapshot(optimizer), before)
        train_sharded(optimizer, params, range(1))

    uneven = DTensor.from_local(
        torch.ones([4, 1, 1, 2][dist.get_rank()], 3),
        mesh,
        [Shard(0)] * 2,
        shape=(8, 3),
        stride=(3, 1),
    )
    weight = nn.Parameter(uneven)
    weight.grad = uneven.clone()
    optimizer = Muon([weight])
    with pytest.raises(CansError, match="should give"):
        optimizer.step()
    assert not optimizer.state


@case
def a_sharded_checkpoint_in_the_middle_of_a_delayed_run():
    def start(mesh):
        model = fully_shard(perceptron(), mesh=mesh)
        return model, Muon(model.parameters(), 0.02, server=SERVER, delay=True)

    model, optimizer = start(init_device_mesh("cpu", (4,)))
    train_sharded(optimizer, list(model.parameters()), range(3))
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=FOLDER)
    other, resumed = start(init_device_mesh("cpu", (2, 2), mesh_dim_names=("copy", "shard")))
    state = dict(zip("mo", get_state_dict(other, resumed), strict=True))
    dcp.load(state, checkpoint_id=FOLDER)
    set_state_dict(other, resumed, model_state_dict=state["m"], optim_state_dict=state["o"])
    for each, stepper in ((model, optimizer), (other, resumed)):
        train_sharded(stepper, list(each.parameters()), range(3, 6))
        stepper.flush()
    torch.testing.assert_close(
        whole(other.parameters()), whole(model.parameters()), rtol=0, atol=1e-7
    )


@case
def a_hundred_steps_on_two_ranks_end_where_format_2s_did():
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("job", "dp"))["dp"]
    params = [nn.Parameter(spread(w, mesh, [Shard(0)])) for w in weights(*stored.LONG_RUN)]
    train_sharded(Muon(params), params, range(100))
    expected = torch.load(DATA / "released/format-2/hundred-steps.pt")
    stored.assert_within_rounding(whole(params), weights(*stored.LONG_RUN), expected)


@case
def the_first_fsdp_is_refused():
    for original in (False, True):
        model = FullyShardedDataParallel(
            perceptron(), use_orig_params=original, device_id=torch.device("cpu")
        )
        for make in (MuonAdamW, split_parameters, lambda each: Muon(each.parameters())):
            for given in (model, model.module):
                with pytest.raises(ValueError, match="fully_shard"):
                    make(given)


@case
def gpt2s_layers_keep_their_layout_under_fully_shard():
    model = nn.Sequential(Conv1D(32, 8), Conv1D(8, 32), nn.LayerNorm(8))
    for module in (model[0], model):
        fully_shard(module, mesh=init_device_mesh("cpu", (4,)))
    first = MuonAdamW(model).param_groups[0]
    assert (first["layout"], first["param_names"]) == ("transposed", ["0.weight", "1.weight"])


@case
def plain_gradients_that_differ_anywhere_are_refused():
    params = weights((64, 64))
    optimizer, choose = Muon(params, server=SERVER), random.Random(0)
    columns = randn(64, 64, seed=dist.get_rank())
    columns[:, :16] = 0
    gradients = [columns]
    for _ in range(20):
        gradients.append(randn(64, 64, seed=0))
        entry = gradients[-1].view(-1)[choose.randrange(64 * 64)]
        if dist.get_rank() == choose.randrange(4):
            entry.copy_(entry.nextafter(torch.tensor(9.0)))
    for params[0].grad in gradients:
        with pytest.raises(CansError, match="different gradients"):
            optimizer.step()
    assert_same(params, weights((64, 64)))


@case
def a_rank_whose_experts_have_no_gradient_skips_them():
    mesh, shapes = init_device_mesh("cpu", (4,)), [(8, 6, 4), (12, 5)]
    for settings in ({}, {"server": SERVER, "delay": True, "normuon_beta": 0.9}):
        plain = weights(*shapes)
        params = [nn.Parameter(spread(w, mesh, [Shard(0)])) for w in plain]
        ours, theirs = (
            Muon([{"params": p[:1], "layout": "experts"}, {"params": p[1:]}], **settings | extra)
            for p, extra in ((params, {}), (plain, {"process_group": False}))
        )
        if dist.get_rank() == 2:
            ours.register_step_pre_hook(lambda *_, w=params[0]: setattr(w, "grad", None))
        train_sharded(ours, params, range(2))
        train(theirs, plain, range(2))
        for optimizer in (ours, theirs):
            optimizer.flush()
        with torch.no_grad():
            plain[0][4:6] = weights(*shapes)[0][4:6]
        torch.testing.assert_close(whole(params), whole(plain), rtol=0, atol=1e-5)


@case
def a_mismatch_inside_one_pair_reaches_all_four():
    grid, line = (
        init_device_mesh("cpu", (2, 2), mesh_dim_names=("a", "b")),
        init_device_mesh("cpu", (4,)),
    )
    for meshes in itertools.permutations([line, grid["a"], grid["b"]]):
        params = [
            nn.Parameter(spread(w, mesh, [Shard(0)]))
            for w, mesh in zip(weights((8, 4), (6, 4), (10, 4)), meshes, strict=True)
        ]
        optimizer = Muon(params)
        for weight in params:
            train_sharded(optimizer, params, range(1))
            before = snapshot(optimizer)
            if dist.get_rank() == 1:
                weight.grad = None
            with pytest.raises(CansError, match="different gradients"):
                optimizer.step()
            assert_same(snapshot(optimizer), before)


@case
def a_strided_shard_gives_the_unsharded_result():
    plain, mesh = weights((32, 6)), init_device_mesh("cpu", (4,))
    params = [nn.Parameter(spread(plain[0], mesh, [_StridedShard(0, split_factor=2)]))]
    train_sharded(Muon([{"params": params, "splits": [24, 8]}]), params, range(2))
    train(Muon([{"params": plain, "splits": [24, 8]}]), plain, range(2))
    assert_same(whole(params), whole(plain))


@case
def with_a_server_a_step_that_one_rank_skips_is_the_only_one_lost():
    params, plain = weights((8, 4)), weights((8, 4))
    optimizer = Muon(params, server=SERVER, timeout=2)
    train(optimizer, params, [0])
    if dist.get_rank() != 3:
        with pytest.raises(DeadlineExceededError):
            train(optimizer, params, [1])
    dist.barrier()
    train(optimizer, params, [2, 3])
    train(Muon(plain), plain, [0, 2, 3])
    assert_same(params, plain)


@case
def every_allocation_and_operation_may_fail_on_one_rank():
    line, square = init_device_mesh("cpu", (4,)), init_device_mesh("cpu", (2, 2))
    for mesh, placements, settings, sample in [
        (line, [Shard(0)], {"lr": torch.tensor(0.02)}, None),
        (square, [Shard(0), Shard(1)], {"delay": True, "normuon_beta": 0.9}, 12),
    ]:
        params = [nn.Parameter(spread(w, mesh, placements)) for w in weights((8, 6), (12, 4))]
        optimizer = Muon(params, **settings)
        for weight in params:
            weight.grad = weight.detach().sin()
        earlier = faults.Moment(optimizer, params)
        optimizer.step()
        faults.exhaust(optimizer, params, earlier, sample, shared=True)


@case
def a_bad_setting_on_one_rank_stops_all():
    mesh = init_device_mesh("cpu", (4,))
    params = [nn.Parameter(spread(w, mesh, [Shard(0)])) for w in weights((8, 4))]
    optimizer = Muon(params)
    train_sharded(optimizer, params, range(1))
    before, group = snapshot(optimizer), optimizer.param_groups[0]
    group["momentum"] = float("nan") if dist.get_rank() == 1 else 0.95
    with pytest.raises((CansError, ValueError), match="momentum"):
        optimizer.step()
    group["momentum"] = 0.95
    assert_same(snapshot(optimizer), before)


@case
def state_of_a_wrong_shape_on_one_rank_stops_all():
    mesh = init_device_mesh("cpu", (4,))
    for key, delay in [
        ("momentum_buffer", False),
        ("row_second_moment", False),
        ("row_second_moment", True),
        ("previous_update", True),
        ("pending_direction", True),
    ]:
        params = [nn.Parameter(spread(w, mesh, [Shard(0)])) for w in weights((8, 4), (12, 4))]
        optimizer = Muon(params, normuon_beta=0.9, delay=delay)
        train_sharded(optimizer, params, range(2))
        before, state = snapshot(optimizer), optimizer.state[params[1]]
        right = state[key]
        state[key] = torch.zeros(7) if dist.get_rank() == 2 else right
        with collectives.held_to_nccls_rules(), pytest.raises(InvalidArgumentError, match=key):
            optimizer.step()
        state[key] = right
        assert_same(snapshot(optimizer), before)


@case
def several_buckets_on_two_axes_keep_to_one_group_at_a_time():
    mesh = init_device_mesh("cpu", (2, 2))
    params = [nn.Parameter(spread(w, mesh, [Shard(0), Shard(1)])) for w in weights(*[(8, 6)] * 12)]
    for weight in params:
        weight.grad = weight.detach().sin()
    with mock.patch.object(owners, "BUCKET_BYTES", 1), collectives.held_to_nccls_rules():
        Muon(params).step()


@case
def an_error_travels_through_the_weights_device():
    params = weights((6, 4))
    params[0].grad = torch.full((6, 4), torch.nan if dist.get_rank() == 1 else 1.0)
    with collectives.held_to_nccls_rules(), pytest.raises(InvalidArgumentError, match="NaN"):
        Muon(params, process_group=True).step()


@case
def a_mesh_out_of_order_is_named_so():
    mesh = DeviceMesh("cpu", [1, 0, 3, 2])
    weight = nn.Parameter(DTensor.from_local(torch.ones(2, 3), mesh, [Shard(0)]))
    weight.grad = weight.detach().clone()
    with pytest.raises(CansError, match=r"\[1, 0, 3, 2\], are not in ascending order"):
        Muon([weight]).step()


@case
def format_3s_checkpoint_of_two_ranks_goes_on_with_four():
    if torch.__version__.startswith("2.9."):  # It cannot read a later PyTorch's metadata.
        return
    model, optimizer = stored_3.on_ranks(4)
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(state, checkpoint_id=DATA / "released/format-3/two-ranks")
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    starts = whole(model.parameters())
    stored_3.train_on_ranks(model, optimizer, [2, 3])
    optimizer.flush()
    expected = torch.load(DATA / "released/format-3/two-ranks-next.pt")
    stored.assert_within_rounding(whole(model.parameters()), starts, expected)


@case
def heads_that_straddle_the_shards_give_the_unsharded_result():
    plain, mesh = weights((18, 8)), init_device_mesh("cpu", (4,))
    params = [nn.Parameter(spread(plain[0], mesh, [Shard(0)]))]
    train_sharded(Muon([{"params": params, "num_heads": 3}]), params, range(2))
    train(Muon([{"params": plain, "splits": [6, 6, 6]}]), plain, range(2))
    assert_same(whole(params), whole(plain))


def main():
    for function in [each for each in CASES if each.__name__ in sys.argv[3:]] or CASES:
        function()
        dist.barrier()
        if dist.get_rank() == 0:
            print(function.__name__, flush=True)


launch(4, main)
