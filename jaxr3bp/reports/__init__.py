"""The self-contained HTML reports of the commands."""
