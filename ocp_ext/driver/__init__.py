"""One solve of a nonlinear program: scale it, run the plugin, and check where it stopped."""
