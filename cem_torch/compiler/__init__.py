"""Torch code as C. It knows nothing of planning or learning.

A function of rows goes through `trace` (torch operations to scalar `expressions`, by `rules`),
`text` (C over vector lanes) and `build`. `watch` then tells whether that still holds. `tape` is
the same for the gradient of a loss, which mixes its rows.
"""

import threading

# Torch notes in its globals that a dispatch mode is on, and later puts back what it found there.
ONE_MODE_AT_A_TIME = threading.RLock()
