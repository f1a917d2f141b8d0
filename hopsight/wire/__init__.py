"""The wire protocol of docs/protocol.md. Nothing outside this package knows ZeroMQ."""
