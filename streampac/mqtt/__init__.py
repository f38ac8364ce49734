"""MQTT itself: a client of any broker, and the broker that a monitor embeds."""
