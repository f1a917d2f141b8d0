"""Small helpers that know nothing of estimation."""
