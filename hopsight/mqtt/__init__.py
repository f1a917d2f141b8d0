"""The connection to an MQTT broker, which a source and an output both use."""
