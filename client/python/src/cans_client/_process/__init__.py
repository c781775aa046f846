"""The process that hosts the package: its forks, signals, threads and exit.

No other part of the package handles them.
"""

from cans_client._process.fork import PerProcess, close_in_children, identity, is_a_fork
from cans_client._process.fork_guard import no_fork
from cans_client._process.linux import as_a_file, undelivered
from cans_client._process.signals import interruptible, uninterrupted
from cans_client._process.threads import (
    all_cores,
    before_exit,
    is_main_thread,
    spawn,
    trainer_threads,
)
