"""One agent as a plain object: messages in, messages out, and no sockets, clocks or threads.

`node` drives one over ZeroMQ and the simulator drives them all in a loop, so the two cannot drift apart.
"""
