"""Training through real proxies. `./run proxies` fetches them and runs it."""
