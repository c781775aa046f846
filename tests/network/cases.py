"""One table for both clients, Python's and C++'s.

A row has a name, the outcome, and a function that sets the scene and returns the target. A client
that ends otherwise is named in `but`, with its outcome and the reason. Errors must hold `says`.
"""

import dataclasses
import urllib.parse
from collections.abc import Callable

from network.peer import INFO, Listener, Peer, frame, message
from network.ways import ConnectProxy, name_server, pipe_of

OK, INVALID, DOWN = "ok", "InvalidArgumentError", "UnavailableError"
FULL, DENIED, FAILS = "ResourceExhaustedError", "AuthenticationError", "CansError"


@dataclasses.dataclass
class Row:
    name: str
    outcome: str
    scene: Callable
    says: str = ""
    but: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    calls: tuple[str, ...] = ("info",)


def to(pattern, *flags):
    """In a pattern, {port} is cansd's, and {dead} is one that nothing listens on."""

    def scene(s):
        return pattern.format(port=s.port(*flags), dead=s.dead_port())

    return scene


def unix(pattern, listen):
    def scene(s):
        names = {"folder": s.folder, "name": f"cans-{s.dead_port()}"}
        s.own_server("--listen=" + listen.format(**names))
        return pattern.format(**names)

    return scene


def own_resolver(s):
    return f"dns://{s.enter(name_server())}/replicas.test:{s.port()}"


NO_RESOLVER = {"python": (INVALID, "it has only the system's resolver")}
TARGETS = [
    Row("an address", OK, to("127.0.0.1:{port}"), calls=("info", "stream")),
    Row("a name", OK, to("localhost:{port}")),
    Row("a list with a dead member", OK, to("127.0.0.1:{dead}, localhost:{port}")),
    Row("dns:///", OK, to("dns:///localhost:{port}")),
    Row("dns:", OK, to("dns:localhost:{port}")),
    Row("ipv4:", OK, to("ipv4:127.0.0.1:{dead},127.0.0.1:{port}")),
    Row("ipv6:", OK, to("ipv6:[::ffff:127.0.0.1]:{port}")),
    Row("a resolver of its own", OK, own_resolver, but=NO_RESOLVER, calls=("info", "stream")),
    Row("xds: without its bootstrap file", DOWN, to("xds:///cans"), but=NO_RESOLVER),
    Row("unix:", OK, unix("unix:{folder}/s", "unix:{folder}/s")),
    Row("unix://", OK, unix("unix://{folder}/a%20b", "unix:{folder}/a%20b")),
    Row("unix-abstract: with %", OK, unix("unix-abstract:{name}%41", "unix-abstract:{name}A")),
    Row("no port", INVALID, to("localhost"), "HOST:PORT"),
    Row("port 65536", INVALID, to("localhost:65536"), "HOST:PORT"),
    Row(
        "a URL",
        INVALID,
        to("http://localhost:{port}"),
        "HOST:PORT",
    ),
    Row("only commas", INVALID, to(" , "), "empty"),
    Row("a dead port", DOWN, to("127.0.0.1:{dead}"), "127.0.0.1"),
]


def proxied(target="0.0.0.0", secure=False, tunnels=True, url="{url}", options=None, **variables):
    """0.0.0.0 reaches this machine, and is no loopback address by name."""

    def scene(s):
        proxy = s.enter(ConnectProxy(**(options or {})))
        names = {
            "url": proxy.url,
            "address": proxy.address,
            "dead": f"http://127.0.0.1:{s.dead_port()}",
        }
        s.env |= {k: v.format(**names) for k, v in ({"https_proxy": url} | variables).items()}
        s.then(lambda: bool(proxy.requests) == tunnels)
        if secure:
            s.env |= {"CANS_TLS_CA": f"{s.keys}/root-ca.pem", "CANS_TLS_SERVER_NAME": "a.x.test"}
        return f"{target}:{s.port(*serving(s) if secure else ())}"

    return scene


PROXIES = [
    Row("CONNECT", OK, proxied(), calls=("info", "stream")),
    Row("CONNECT, and then TLS", OK, proxied(secure=True), calls=("stream",)),
    Row(
        "a password",
        OK,
        proxied(url="http://me:p%21ss@{address}", options={"login": "bWU6cCFzcw=="}),
    ),
    Row(
        "a password with an @",
        OK,
        proxied(url="http://me:p%40ss@{address}", options={"login": "bWU6cEBzcw=="}),
        but={"cpp": (OK, "gRPC 1.51 cannot parse it, logs that, and connects directly")},
    ),
    Row("no password", DOWN, proxied(options={"login": "bWU6cEBzcw=="}), "the proxy 127.0.0.1"),
    Row("a proxy that forbids it", DOWN, proxied(options={"reply": "403 No"}), "no_proxy"),
    Row("a dead proxy", DOWN, proxied(url="{dead}", tunnels=False), "from https_proxy.*no_proxy"),
    Row("grpc_proxy comes first", OK, proxied(url="{dead}", grpc_proxy="{url}")),
    Row("http_proxy comes last", OK, proxied(http_proxy="{dead}")),
    Row("an empty grpc_proxy", OK, proxied(tunnels=False, grpc_proxy="")),
    Row("a SOCKS proxy is passed over", OK, proxied(tunnels=False, url="socks5://{address}")),
    Row("loopback is never proxied", OK, proxied("localhost", tunnels=False)),
    *(
        Row(f"{name}={value}", OK, proxied(tunnels=False, **{name: value}))
        for name, value in [
            ("no_proxy", "a.test, 0.0.0.0"),
            ("NO_PROXY", "*"),
            ("no_grpc_proxy", "0.0.0.0/8"),
        ]
    ),
    Row("no_proxy of another domain", OK, proxied(no_proxy="other.test")),
]


def serving(s, certificate="server-chain", key="server"):
    return f"--tls-cert={s.keys}/{certificate}.pem", f"--tls-key={s.keys}/{key}.key"


def tls(ca="root-ca", name=None, served=(), own=None, change=None):
    """`own` names the client's files. `change` gives another path for each that it reads."""

    def scene(s):
        files = {"CA": f"{ca}.pem"} | (
            {"CERT": f"{own[0]}.pem", "KEY": f"{own[1]}.key"} if own else {}
        )
        for variable, file in files.items():
            path = s.keys / file
            s.env[f"CANS_TLS_{variable}"] = str(change(path, s.folder) if change else path)
        s.env |= {"CANS_TLS_SERVER_NAME": name} if name else {}
        mutual = [f"--tls-client-ca={s.keys}/root-ca.pem"] if own is not None else []
        return f"localhost:{s.port(*serving(s, *served), *mutual)}"

    return scene


def rewritten(rewrite):
    def change(path, folder):
        (folder / path.name).write_bytes(rewrite(path.read_bytes()))
        return folder / path.name

    return change


CLIENT = ("client-chain", "client")
CERTIFICATES = [
    Row("the root", OK, tls(), calls=("info", "stream")),
    Row("a bundle of roots", OK, tls("bundle")),
    Row("an intermediate authority", OK, tls("middle-ca")),
    Row("the served chain", OK, tls("server-chain")),
    Row("the server's own certificate", OK, tls("server")),
    Row("a TRUSTED CERTIFICATE", OK, tls("trusted")),
    Row("another root", DOWN, tls("other-ca")),
    Row("another certificate from that authority", DOWN, tls("sibling")),
    Row("a chain through one that is no authority", DOWN, tls(served=("forged-chain", "forged"))),
    Row(
        "the same, when that one is trusted",
        DOWN,
        tls("client", served=("forged-chain", "forged")),
    ),
    Row("a chain without its middle", DOWN, tls(served=("server", "server"))),
    Row("an expired certificate", DOWN, tls(served=("expired", "expired"))),
    Row("no TLS, to a server with it", DOWN, lambda s: f"localhost:{s.port(*serving(s))}"),
    *(
        Row(f"the name {name}", OK, tls(name=name))
        for name in [
            "localhost:50051",
            "localhost.",
            "a.x.test",
            "A.X.test.",
            "upper.TEST",
            "a_b.z.test",
            "127.0.0.1",
            "127.0.0.1:1",
            "[::1]:1",
        ]
    ),
    *(
        Row(f"the name {name}", DOWN, tls(name=name))
        for name in [
            "test",
            "a.b.x.test",
            "foo.y.test",
            "ax.test.evil",
            "a-b.z.test",
            "127.0.0.2",
            "server",
        ]
    ),
    Row("a name under *.test", DOWN, tls(name="a.test")),
    *(
        Row(f"the name {name}", OK, tls(name=name), but={"python": (DOWN, reason)})
        for name, reason in [
            ("a_b.x.test", "OpenSSL's * matches no underscore"),
            ("10.1.2.3", "OpenSSL wants an address listed as one, and not as a name"),
        ]
    ),
    Row("a common name alone", OK, tls(name="common.test", served=("common.test",) * 2)),
    Row("a common name beside others", DOWN, tls(name="hidden.test", served=("hidden.test",) * 2)),
    Row("mutual TLS", OK, tls(own=CLIENT), calls=("stream",)),
    Row("no certificate, where one is needed", DOWN, tls(own=())),
    Row(
        "a key of another certificate",
        INVALID,
        tls(own=("client-chain", "server")),
        "server.key",
    ),
    Row("files from pipes", OK, tls(own=CLIENT, change=pipe_of)),
    Row("CR line ends", OK, tls(own=CLIENT, change=rewritten(lambda b: b.replace(b"\n", b"\r")))),
    Row(
        "CRLF and a mark",
        OK,
        tls(own=CLIENT, change=rewritten(lambda b: b"\xef\xbb\xbf" + b.replace(b"\n", b"\r\n"))),
    ),
    Row(
        "comments in Latin-1", OK, tls(own=CLIENT, change=rewritten(lambda b: b"# F\xf6tan\n" + b))
    ),
    Row("UTF-16", INVALID, tls(change=rewritten(lambda b: b.decode().encode("utf-16"))), "UTF-16"),
    Row("an empty authority", INVALID, tls(change=rewritten(lambda b: b"")), "root-ca.pem"),
    Row("a missing authority", INVALID, tls("absent"), "absent.pem"),
]


def token(text, **variables):
    def scene(s):
        (s.keys / "tokens").write_text("first\nsecond\n")
        if text is not None:
            (s.folder / "token").write_text(text)
            s.env["CANS_TOKEN_FILE"] = str(s.folder / "token")
        s.env |= variables
        return f"localhost:{s.port(f'--token-file={s.keys}/tokens')}"

    return scene


def piped_token(s):
    target = token("second")(s)
    s.env["CANS_TOKEN_FILE"] = str(pipe_of(s.folder / "token", s.folder))
    return target


VARIABLES = [
    Row("a token", OK, token("# Ours\r\n\r\nsecond # new\r\nwrong"), calls=("info", "stream")),
    Row("a token from a pipe", OK, piped_token),
    Row("a wrong token", DENIED, token("third"), "token is wrong", calls=("info", "stream")),
    Row("no token", DENIED, token(None), "needs a bearer token"),
    Row("a file without a token", INVALID, token("# None\n"), "holds no token"),
    Row("an empty CANS_TLS_CA", INVALID, token("first", CANS_TLS_CA=""), "empty"),
    Row("CANS_TLS=off", OK, token("first", CANS_TLS="off")),
    Row("CANS_TLS, to a server without it", DOWN, token("first", CANS_TLS="1")),
]


def peer(name, outcome, *faults, says="", but=None, health=None, **options):
    """After its faults the peer answers, so a failure shows that the call was not sent again."""

    def scene(s):
        running = s.enter(Peer(*faults, **options))
        running.health = health
        return running.address

    return Row(name, outcome, scene, says, but or {}, ("info", "stream"))


def page(status, body=b"<html>An error</html>"):
    def fault(call):
        call.respond([(":status", str(status)), ("content-type", "text/html"), ("server", "nginx")])
        call.send(body)
        call.end_without_trailers()

    return fault


def steps(*each):
    return lambda call: [step(call) for step in each]


def begin(call):
    call.respond()


def half_a_message(call):
    call.send(message(INFO)[:9])


def reset(code):
    return lambda call: call.reset(code)


def status(code, text="", *more):
    return lambda call: call.finish(code, urllib.parse.quote(text), *more)


def hang_up(call):
    call.hang_up()


def http_1(s):
    return s.enter(Listener(lambda end: end.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n"))).address


NO_PADDING = {"cpp": (DOWN, "gRPC's own parser does not know padding")}
PEERS = [
    peer("a strict peer", OK),
    peer("padding and split headers", OK, padding=200, but=NO_PADDING),
    peer("padding of no length", OK, padding=0, but=NO_PADDING),
    peer("frames that come in pieces", OK, piece=7, frame_bytes=999),
    peer("a window of 100 bytes", OK, settings={"INITIAL_WINDOW_SIZE": 100}),
    peer(
        "no table for headers", OK, settings={"HEADER_TABLE_SIZE": 0, "MAX_CONCURRENT_STREAMS": 2}
    ),
    peer("a frame of an unknown kind", OK, lambda call: call.raw(frame(99, 255, 0, b"?"))),
    peer("a health check that passes", OK, health=1),
    peer("a health check that fails", DOWN, health=2),
    Row("HTTP/1.1", DOWN, http_1),
    peer("HTTP 200 and no trailers", OK, steps(begin, lambda call: call.end_without_trailers())),
    peer(
        "the same, within a message", OK, steps(half_a_message, lambda c: c.end_without_trailers())
    ),
    *(peer(f"HTTP {code}", OK, page(code)) for code in (429, 502, 503, 504)),
    *(peer(f"HTTP {code}", OK, page(code)) for code in (408, 500, 522)),
    peer("HTTP 500 without a body", OK, lambda c: c.respond([(":status", "500")], True)),
    *(peer(f"HTTP {code}", FAILS, page(code), says=str(code)) for code in (301, 400, 403, 404)),
    peer("HTTP 401", DENIED, page(401), says="401"),
    peer(
        "HTTP 413",
        FULL,
        page(413),
        says="proxy.*413.*client_max_body_size",
    ),
    *(peer(f"reset {code}", OK, reset(code)) for code in (*range(12), 13, 99)),
    peer("reset with INADEQUATE_SECURITY", FAILS, reset(12)),
    peer("a reset within a message", OK, steps(half_a_message, reset(2))),
    peer("ENHANCE_YOUR_CALM without end", FULL, *[reset(11)] * 99),
    peer("INTERNAL_ERROR without end", DOWN, *[reset(2)] * 99),
    peer("a hang-up", OK, hang_up),
    peer("a hang-up within a message", OK, steps(half_a_message, hang_up)),
    peer("a GOAWAY that lets the call finish", OK, lambda call: call.goaway(call.stream)),
    peer("a GOAWAY that refuses it", OK, steps(lambda call: call.goaway(0), hang_up)),
    peer("too_many_pings", OK, steps(lambda c: c.goaway(c.stream, 11, b"too_many_pings"), hang_up)),
    peer("UNAVAILABLE", OK, status(14)),
    peer("CANCELLED", OK, status(1)),
    peer("INVALID_ARGUMENT", INVALID, status(3, "5 % of ε"), says="5 % of ε"),
    peer("INTERNAL", FAILS, status(13, "a fault"), says="a fault"),
    peer("RESOURCE_EXHAUSTED", FULL, status(8, "too large"), says="too large"),
    peer("the same, marked retryable", OK, status(8, "full", ("cans-retryable", "1"))),
    peer("no thread left", OK, status(8, "Server Threadpool Exhausted")),
    peer(
        "a message that does not parse",
        FAILS,
        steps(lambda c: c.send(message(b"\xff")), status(0)),
    ),
]

ROWS = [*TARGETS, *PROXIES, *CERTIFICATES, *VARIABLES, *PEERS]
