"""Gets a content or a range from whoever has it, for clients and routers alike."""
