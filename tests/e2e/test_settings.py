"""What cansd makes of its config file, token file, variables and container."""

import os
import subprocess

import pytest
import tomllib

from cans_client import AuthenticationError, Client
from support.programs import CANS, CANSD, Server, run


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(contents, *flags, **options):
    with open("c.toml", "wb") as file:
        file.write(contents if isinstance(contents, bytes) else contents.encode())
    return run(CANSD, "--check-config", "--config=c.toml", *flags, **options)


def effective(contents, *flags, **options):
    return tomllib.loads(check(contents, *flags, **options).stdout)


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("max-streams = 1_000", "max-streams", 1000),
        ('memory-budget = "1.5GiB"', "memory-budget", "1536MiB"),
        ("memory-budget = '8 GiB'  # In quotes, it is one value.", "memory-budget", "8GiB"),
        ("memory-budget = 8GiB", "memory-budget", "8GiB"),
        ("; old comment\n[default]\nstall-timeout = 1.5s", "stall-timeout", "1.5s"),
        ("listen = 127.0.0.1:7", "listen", "127.0.0.1:7"),
        ("insecure", "insecure", True),
        ('listen = "unix:/tmp/café" # ±', "listen", "unix:/tmp/café"),
        ("listen = unix:/tmp/café", "listen", "unix:/tmp/café"),
        ("devices = [1, 0]", "devices", "1,0"),
        ('listen = "unix:/tmp/a#b"', "listen", "unix:/tmp/a#b"),
    ],
)
def test_a_setting_is_read_as_meant(text, key, value):
    assert effective(text)[key] == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("memory-budget = 8 GiB", '"8GiB"'),
        ("max-streams = 1,024", "1024"),
        ("max-streams = 1.5", "max-streams"),
        ("max-streams = [1, 2]", "one value"),
        ("max_streams = 2\nmax-streams = 3", "also set"),
        ("[server]", "section"),
        ("insecure = maybe", "insecure"),
        ('token-file = ""', "empty"),
        ('listen = "open', "line 2"),
        ("±et", "not ASCII"),
        ('threads = 0x1"é"', "not ASCII"),
        ('listen = """\nunix:/tmp/a#b"""', "triple quotes"),
    ],
)
def test_anything_else_is_refused_with_its_line(text, cause):
    message = check("# A comment\n" + text, status=2).stderr
    assert "c.toml: line " in message
    assert "line 2" in message
    assert cause in message


def test_byte_order_marks_line_ends_and_encodings():
    text = "threads = 3\n# café\nmax-streams = 7\n"
    plain = effective(text)
    for variant in (
        text.encode("utf-8-sig"),
        text.encode("latin-1"),
        text.replace("\n", "\r\n"),
        text.replace("\n", "\r"),
    ):
        assert effective(variant) == plain
    assert "UTF-8" in check(text.encode("utf-16"), status=2).stderr


def test_what_check_config_prints_is_a_config_file_and_what_the_server_logs():
    flags = ["--max-streams=9", "--stall-timeout=250ms", "--memory-budget=100MB"]
    printed = check("", *flags).stdout
    assert check(printed).stdout == printed
    with Server(*flags) as server:
        (logged,) = server.records("settings")
    for key in ("max-streams", "stall-timeout", "memory-budget", "threads"):
        assert logged[key] == str(tomllib.loads(printed)[key])
    assert "missing" in check("token-file = missing", status=2).stderr


def test_the_config_file_overrides_the_defaults_file(tmp_path):
    (tmp_path / "d.toml").write_text("threads = 3\nmax-streams = 4\n")
    settings = effective("threads = 5", env={"CANSD_DEFAULTS": "d.toml"})
    assert (settings["threads"], settings["max-streams"]) == (5, 4)


def test_a_comment_in_the_token_file_is_no_token(tmp_path):
    (tmp_path / "tokens").write_text("#trainers\nfirst # The first team\nwith#inside\n")
    with Server("--token-file=tokens") as server:
        for token in ("first", "with#inside"):
            assert Client(server.address, token=token).info().backend == "cpu"
        with pytest.raises(AuthenticationError):
            Client(server.address, token="#trainers").info()
        run(CANS, "info", "--server", server.address, "--token-file=tokens")
    (tmp_path / "tokens").write_text("#trainers\n")
    assert "no token" in check("", "--token-file=tokens", status=2).stderr


@pytest.mark.parametrize("name", ["token-file", "tls-cert", "tls-key", "tls-client-ca", "config"])
def test_an_empty_value_never_turns_a_protection_off(name):
    variable = "CANSD_" + name.upper().replace("-", "_")
    for flags, env in [([f"--{name}", ""], {}), ([f"--{name}="], {}), ([], {variable: ""})]:
        done = run(CANSD, *flags, "--self-test", "--backend=cpu", env=env, status=2)
        assert "empty" in done.stderr


def test_defaults_follow_the_container():
    """The limits are files in a mount namespace of the test's own."""
    isolated = ["unshare", "--mount", *([] if os.getuid() == 0 else ["--map-root-user"])]
    mount = "mount -t tmpfs none /sys/fs/cgroup"
    if subprocess.run([*isolated, "sh", "-c", mount], capture_output=True, check=False).returncode:
        pytest.skip("this machine allows no mount namespace")
    script = f"""set -e; {mount}; cd /sys/fs/cgroup; mkdir cpu memory
        echo 50000 100000 | tee cpu.max > cpu/cpu.max
        echo {2 << 30} | tee memory.max > memory/memory.limit_in_bytes
        exec {CANSD} --check-config"""
    settings = tomllib.loads(run(*isolated, "sh", "-c", script).stdout)
    assert (settings["threads"], settings["memory-budget"]) == (1, "1536MiB")
