"""The controller, which plans placement and routes."""
