"""From a table to readings: what each column is, and when each row was taken."""
