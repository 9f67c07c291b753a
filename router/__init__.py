"""The content router."""
