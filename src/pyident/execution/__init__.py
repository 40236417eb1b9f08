"""Where long calls run: threads, progress, executors and checkpoints."""
