"""What everything shares: the data that goes in and comes out, errors, limits and logging."""
