"""The lock under which large libraries are first used.

Some of them import each other in circles, and also while they run. Two threads that enter such a
circle at different points see modules that are only half loaded.
"""

import threading

FIRST_USE = threading.RLock()
