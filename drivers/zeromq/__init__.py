"""A rig in another process or on another computer, over ZeroMQ."""
