"""What users stored with a release opens whole. The files in data/released never change."""

import copy
import pickle
import re
import tempfile
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import cans_client.torch
from support import stored as format_2
from support import stored_3 as format_3
from support import stored_4 as format_4
from support.certificates import issue, make_authority
from support.programs import DATA, ROOT, Server, cans_json, run_python
from support.training import assert_same, train, weights


def test_a_config_file():
    with Server("--config", DATA / "released/cansd-1.0.toml") as server:
        limits = cans_json("info", "--server", server.address)["limits"]
    assert (limits["memory_budget_bytes"], limits["stall_timeout_seconds"]) == (512_000_000, 60)


@pytest.mark.parametrize("name", ["Muon", "StiefelSGD", "StiefelAdam"])
def test_a_checkpoint_continues_as_it_did(client, name):
    """Each holds a fused 12 × 4 weight after steps 0 and 1, and where step 2 then took it."""
    stored = torch.load(DATA / "released/optimizers-1.0.pt", weights_only=True)[name]
    weight = torch.nn.Parameter(stored["weight"])
    optimizer = getattr(cans_client.torch, name)([weight], server=client)
    optimizer.load_state_dict(stored["optimizer"])
    train(optimizer, [weight], [2])
    # The devices differ in whether they compute Muon's update in bf16.
    torch.testing.assert_close(
        weight.data, stored["next"], atol=4e-3 if name == "Muon" else 1e-5, rtol=0
    )


def resume(name):
    """Each has a fused weight and a stack, after steps 0 and 1. PyTorch's has the first alone."""
    shapes = {"fused": (12, 4)} if name == "torch" else {"fused": (12, 4), "stack": (2, 6, 4)}
    model = torch.nn.ParameterDict({key: torch.randn(shape) for key, shape in shapes.items()})
    groups = [
        {"params": [weight], "layout": "experts" if weight.ndim == 3 else None}
        for weight in model.values()
    ]
    if name == "torch":
        return model, cans_client.torch.Muon(groups, ns_coefficients=(3.4445, -4.7750, 2.0315))
    return model, getattr(cans_client.torch, name)(
        groups, **({"method": "polynomial"} if name == "Muon" else {})
    )


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ["state_dict", "pickle", "torch.distributed.checkpoint"])
@pytest.mark.parametrize("name", ["Muon", "StiefelSGD", "StiefelAdam", "torch"])
def test_every_kind_of_checkpoint_continues_as_it_did(name, route):
    stored = torch.load(DATA / "released/whole-1.0.pt", weights_only=False)[name]
    model, optimizer = stored["pickled"] if route == "pickle" else resume(name)
    if route == "state_dict":
        model.load_state_dict(stored["pickled"][0].state_dict())
        optimizer.load_state_dict(stored["state"])
    elif route != "pickle":
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        planner = dcp.DefaultLoadPlanner(allow_partial_load=name == "torch")
        dcp.load({name: state}, checkpoint_id=DATA / "released/sharded-1.0", planner=planner)
        set_state_dict(
            model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
        )
    train(optimizer, list(model.parameters()), [2])
    torch.testing.assert_close(
        dict(model.state_dict()),
        stored["next"],
        atol=4e-3 if name in ("Muon", "torch") else 1e-5,
        rtol=0,
    )


FORMAT_2 = DATA / "released/format-2"
RUNS = {"format-2": format_2.RUNS, "format-3": format_3.RUNS, "format-4": format_4.RUNS}
ROUTES = ["state_dict", "pickle", "torch.distributed.checkpoint"]


LACK_GROUPS = ["frozen but for the head", "guests of AdamW's", "a guest of Muon's"]
REGROUPED = ["wrapped block", *LACK_GROUPS]


def upgrade(title, **names):
    """Run the changelog's step of that title, given the names that are the reader's own."""
    section = (ROOT / "CHANGELOG.md").read_text().partition(f"### {title}")[2]
    exec(re.search(r"```py\n(.*?)```", section, re.DOTALL)[1], names)
    return names


def rebuilt(folder, name, route):
    """Return the model and the optimizer that the run's program makes today."""
    if name == "split by name":
        model = format_4.convolutions()
        saved = torch.load(DATA / "released/format-4/whole.pt", weights_only=False)[name]["state"]
        names = upgrade("`split_parameters` goes", model=model, saved=saved)
        for weight in names["rest"]:
            weight.requires_grad_(False)
        return model, cans_client.torch.Muon(names["groups"])
    if name == "StiefelSGD on a kernel":
        model = torch.nn.Conv2d(2, 6, 3, bias=False)
        given = {"kernels": model.parameters(), "StiefelSGD": cans_client.torch.StiefelSGD}
        return model, upgrade("A Stiefel weight", **given)["optimizer"]
    model, optimizer = RUNS[folder][name]()
    if name == "wrapped block" and route != "state_dict":  # The groups must be the old ones.
        overrides = {"a.1.weight": {"splits": [16, 8]}}
        optimizer = cans_client.torch.MuonAdamW(model, overrides=overrides)
    return model, optimizer


def load_apart(model, optimizer, path, name):
    """The fixture holds many runs, so the one is first saved by itself."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        dcp_to_torch_save(path, "all.pt")
        dcp.save(torch.load("all.pt")[name], checkpoint_id="run")
        names = {"get_state_dict": get_state_dict, "set_state_dict": set_state_dict, "dcp": dcp}
        names |= {"model": model, "optimizer": optimizer, "torch": torch, "folder": "run"}
        with pytest.warns(UserWarning, match="lacks the groups"):
            upgrade("A distributed checkpoint with frozen", **names)


def opened(folder, name, route):
    """Return the run's model and optimizer, and all that was stored of it."""
    stored = torch.load(DATA / "released" / folder / "whole.pt", weights_only=False)[name]
    if route == "pickle":
        return *copy.deepcopy(stored["pickled"]), stored
    model, optimizer = rebuilt(folder, name, route)
    if route == "state_dict":
        model.load_state_dict(stored["pickled"][0].state_dict())
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            optimizer.load_state_dict(stored["state"])
        assert ["groups" in str(each.message) for each in warned] == [True] * (name in REGROUPED)
        return model, optimizer, stored
    path = DATA / "released" / folder / "sharded"
    if name in LACK_GROUPS:
        load_apart(model, optimizer, path, name)
        return model, optimizer, stored
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    if "f16" in name and "StiefelAdam" not in name:
        upgrade("16-bit weights", dcp=dcp, state={name: state}, folder=path)
    else:
        dcp.load({name: state}, checkpoint_id=path)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    return model, optimizer, stored


def assert_continues(model, optimizer, stored, at_random):
    """Another CPU computes Muon's update with other roundings, which may tip a 16-bit weight's."""
    for group in optimizer.param_groups:
        group["stochastic_rounding"] = at_random
    starts = copy.deepcopy(model.state_dict())
    is_muon = isinstance(optimizer, cans_client.torch.Muon)
    for name, end in format_2.carry_on(model, optimizer).items():
        expected, dtype = stored["next"][name].double(), end.dtype
        error, moved = (end - expected).abs(), (expected - starts[name]).square().mean().sqrt()
        allowed = (0.03 if is_muon else 1e-4) * moved
        if optimizer._arguments.get("method") == "polynomial":  # A CPU may run those in bf16.
            allowed = 4e-3
        if dtype == torch.float32:
            assert (error <= allowed).all(), name
        else:
            assert (error <= allowed + 2 * torch.finfo(dtype).eps * expected.abs()).all(), name
            assert (error > allowed).sum() <= 1 + end.numel() // 20, name


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("folder", "name"), [(f, name) for f in RUNS for name in RUNS[f]], ids=str)
def test_later_formats_open_whole_and_continue_as_they_did(folder, name, route):
    model, optimizer, stored = opened(folder, name, route)
    old_model, old = stored["pickled"]
    for weight, was in zip(model.parameters(), old_model.parameters(), strict=True):
        expected = old.state.get(was, {})
        assert_same({key: optimizer.state[weight][key] for key in expected}, expected)
    assert_continues(model, optimizer, stored, "stochastic" in name or "variant" in name)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["frozen", "thawed into its group", *LACK_GROUPS])
def test_what_a_checkpoint_lacked_has_the_settings_of_a_model_that_was_never_frozen(name, route):
    model, optimizer, _ = opened("format-4", name, route)
    overrides = format_4.SPLITS if "guest" in name else None
    expected = cans_client.torch.MuonAdamW(format_2.network(), overrides=overrides)

    def settings(optimizer):
        groups = optimizer.state_dict()["param_groups"]
        return {name: each | {"params": None} for each in groups for name in each["param_names"]}

    assert settings(optimizer) == settings(expected)
    before = copy.deepcopy(list(model.parameters()))
    format_2.carry_on(model.requires_grad_(), optimizer)
    assert not any(map(torch.equal, before, model.parameters()))


@pytest.mark.parametrize("kind", ["LambdaLR", "CosineAnnealingLR", "OneCycleLR"])
def test_a_scheduler_goes_on_with_the_groups_that_its_checkpoint_lacked(kind):
    """An older release's optimizer had only the head, as the first one here has."""
    given = {"LambdaLR": [lambda t: 0.5**t], "CosineAnnealingLR": [9], "OneCycleLR": [0.01, 9]}

    def start(only_the_head):
        model = format_2.network()
        model[:4].requires_grad_(False)
        weights = list(model[4].parameters() if only_the_head else model.parameters())
        optimizer = cans_client.torch.MuonAdamW(weights, 1e-3, roles_from=model)
        return optimizer, getattr(torch.optim.lr_scheduler, kind)(optimizer, *given[kind])

    def rates(optimizer, scheduler):
        seen = []
        for _ in range(3):
            seen.append([group["lr"] for group in optimizer.param_groups])
            optimizer.step(), scheduler.step()
        return torch.tensor(seen)

    old, new, unbroken = start(True), start(False), start(False)
    rates(*old), rates(*unbroken)
    with pytest.warns(UserWarning, match="lacks the groups"):
        new[0].load_state_dict(old[0].state_dict())
    new[1].load_state_dict(old[1].state_dict())
    upgrade("Frozen parameters are in", optimizer=new[0], scheduler=new[1])
    torch.testing.assert_close(rates(*new), rates(*unbroken), atol=0, rtol=1e-6)


@pytest.mark.parametrize(
    ("folder", "name"), [("format-2", "MuonAdamW"), ("format-4", "bf16 MuonAdamW")]
)
def test_a_run_that_lost_adamws_state_would_be_noticed(folder, name):
    model, optimizer, stored = opened(folder, name, "state_dict")
    for state in optimizer.state.values():
        if "exp_avg" in state:
            state.clear()
    with pytest.raises(AssertionError):
        assert_continues(model, optimizer, stored, False)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["bf16 Muon", "f16 MuonAdamW", "bf16 StiefelSGD"])
def test_an_older_16_bit_run_goes_on_rounding_at_random(name, route):
    model, optimizer, stored = opened("format-4", name, route)
    ends, eps = format_2.carry_on(model, optimizer), torch.finfo(next(model.parameters()).dtype).eps
    assert not all(map(torch.equal, ends.values(), stored["next"].values()))
    torch.testing.assert_close(ends, stored["next"], atol=4 * eps, rtol=4 * eps)


def test_format_4s_pickles_with_a_token(tmp_path, monkeypatch):
    text = (DATA / "released/format-4/tokens.pickle").read_bytes()
    values = pickle.loads(text)
    assert format_4.TOKEN.encode() in text
    assert format_4.TOKEN.encode() not in pickle.dumps(values)
    with pytest.raises(cans_client.InvalidArgumentError, match="without TLS"):
        values["in the clear"].info()
    assert len(values["trained"][1].state) == 3
    monkeypatch.chdir(tmp_path)
    for token in (format_4.TOKEN, "the-loaders-own"):
        (tmp_path / "tokens").write_text(token)
        with Server("--listen=unix:socket", "--token-file=tokens") as server:
            model, optimizer = pickle.loads(text)["from a file"]
            train(optimizer, list(model.parameters()), [0])
            assert server.metric("cans_matrices_total") == 5
        monkeypatch.setenv("CANS_TOKEN_FILE", "tokens")


@pytest.mark.parametrize("name", format_3.RUNS)
def test_a_hundred_steps_end_where_format_3s_did(name):
    """On the CPU that wrote them the bits are the same. Another's kernels round otherwise."""
    expected = torch.load(DATA / "released/format-3/hundred-steps.pt")[name]
    starts = format_3.RUNS[name]()[0].parameters()
    for ours, start, end in zip(format_3.hundred_steps(name), starts, expected, strict=True):
        share = 2**-9 if ours.dtype == torch.float32 else 2**-4
        assert (ours.float() - end).norm() <= share * (end.float() - start).norm()


@pytest.mark.parametrize("where", ["in process", "server"])
def test_a_hundred_steps_end_where_format_2s_did(where, client):
    params, starts = weights(*format_2.LONG_RUN), weights(*format_2.LONG_RUN)
    train(
        cans_client.torch.Muon(params, server=client if where == "server" else None),
        params,
        range(100),
    )
    format_2.assert_within_rounding(params, starts, torch.load(FORMAT_2 / "hundred-steps.pt"))


def test_format_2s_clients_and_values(tmp_path, monkeypatch):
    values = pickle.loads((FORMAT_2 / "values.pickle").read_bytes())
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tokens").write_text("secret")
    model, optimizer = values["on a server"]
    with Server("--listen=unix:socket", "--token-file=tokens"):
        assert values["socket"].info().backend == "cpu"
    with Server("--listen=unix:socket") as server:
        train(optimizer, list(model.parameters()), [0])
        assert server.metric("cans_matrices_total") == 5
    make_authority(tmp_path, "our")
    (tmp_path / "ca.pem").write_bytes((tmp_path / "our-ca.pem").read_bytes())
    with Server("--listen=unix:socket", *issue(tmp_path, "our", "server")):
        assert values["tls"].info().backend == "cpu"
    here = values["in process"]
    assert here.orthogonalize([[3, 4]]) == pytest.approx(values["result"].value)
    assert here.schedule(steps=5, delta=0.1).interval == pytest.approx(values["schedule"].interval)
    assert (values["info"].backend, str(values["error"])) == ("cpu", "a: wrong")
    ours = cans_client.torch
    assert values["functions"] == (ours.orthogonalize, ours.split_parameters, ours.to_stiefel_)


def test_new_pickles_hold_no_private_name():
    values = pickle.loads((FORMAT_2 / "values.pickle").read_bytes())
    optimizers = [rebuilt(folder, name, "")[1] for folder in RUNS for name in RUNS[folder]]
    named = set(re.findall(rb"cans_client[\w.]*", pickle.dumps((values, optimizers), protocol=2)))
    assert named == {b"cans_client", b"cans_client.torch"}
    assert not [key for each in optimizers for key in each.__getstate__() if key.startswith("_")]


def test_format_2s_client_works_with_this_server(server):
    program = (
        "import cans_client as c, sys; print(c.Client(sys.argv[1]).retract([[3, 4]]).round(6))"
    )
    env = {"PYTHONPATH": str(DATA / "released/grpcio-client-c871c34.zip")}
    assert run_python(program, server.address, env=env).stdout == "[[0.6 0.8]]\n"
