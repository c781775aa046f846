"""A real Prometheus on loopback, scraping some servers."""

import contextlib
import json
import socket
import subprocess
import urllib.error
import urllib.parse

from support.programs import fetch


@contextlib.contextmanager
def prometheus(servers, folder, rules=()):
    """Yield a function from PromQL to the values that it returns now."""
    addresses = [server.metrics_address for server in servers]
    settings = {
        "global": {"scrape_interval": "250ms", "evaluation_interval": "250ms"},
        "scrape_configs": [{"job_name": "cans", "static_configs": [{"targets": addresses}]}],
        "rule_files": ["rules.yml"],
    }
    (folder / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": [*rules]}]}))
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def query(expression):
        try:
            answer = fetch(f"http://{address}/api/v1/query?query={urllib.parse.quote(expression)}")
        except urllib.error.URLError as error:
            if getattr(error, "code", 503) != 503:  # Not just "still starting".
                raise
            return []
        return [float(each["value"][1]) for each in json.loads(answer)["data"]["result"]]

    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with subprocess.Popen(
        ["prometheus", *flags, f"--web.listen-address={address}", "--log.level=error"]
    ) as process:
        try:
            yield query
        finally:
            process.kill()
