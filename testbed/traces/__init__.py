"""Request traces: files of many formats, streamed into one binary form."""
