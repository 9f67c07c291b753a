"""The control plane: its messages, and MQTT to carry them."""
