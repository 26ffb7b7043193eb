"""From a traced field to its Taylor recurrences, and the loop that steps with them."""
