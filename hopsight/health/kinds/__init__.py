"""Every kind of notice. A new one is a function in one of these files, and a row in docs/events.md."""
