"""What the commands print. Users' text is never taken for markup."""
