"""Word of how far a long piece of work has come."""
