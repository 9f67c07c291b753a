"""The forwarder's tables. Strategies choose among what they hold."""
