"""The process that hosts the package: its forks, signals, threads and exit.

No other part of the package handles them.
"""

from .fork import PerProcess, cached_property, close_in_children, identity, is_a_fork
from .fork_guard import no_fork
from .linux import as_a_file, undelivered
from .signals import interruptible, uninterrupted
from .threads import all_cores, before_exit, is_main_thread, spawn, trainer_threads
