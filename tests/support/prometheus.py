"""A real Prometheus on loopback, scraping one server."""

import contextlib
import json
import socket
import subprocess
import urllib.error
import urllib.parse

from support.programs import fetch


@contextlib.contextmanager
def prometheus(server, folder):
    """Yield a function from PromQL to the values that it returns now."""
    target = {"job_name": "cans", "static_configs": [{"targets": [server.metrics_address]}]}
    settings = {"global": {"scrape_interval": "250ms"}, "scrape_configs": [target]}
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
