"""Puts a scenario on real hosts: configuration, credentials, Compose and Kubernetes."""
