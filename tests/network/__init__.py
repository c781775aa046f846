"""Both clients against peers, proxies and certificates that are not our own."""
