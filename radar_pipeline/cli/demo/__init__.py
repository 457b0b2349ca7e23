"""`radar-pipeline demo`: the processes that it starts, and the tables that it prints."""
