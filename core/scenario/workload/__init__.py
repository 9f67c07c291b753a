"""Generated contents and demand."""
