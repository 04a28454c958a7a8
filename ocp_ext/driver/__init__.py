"""One solve: choose a start, run the plugin, check its point, and recover if that fails.

`loop` is the place to begin reading. `recovery` lists the rules in order.
"""
