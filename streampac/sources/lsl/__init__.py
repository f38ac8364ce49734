"""Live streams, through the Lab Streaming Layer. Every call here blocks, but not for long."""

from streampac.sources.lsl.inlet import collect

__all__ = ["collect"]
