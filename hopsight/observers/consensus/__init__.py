"""Methods in which neighbours average their estimates or their information."""
