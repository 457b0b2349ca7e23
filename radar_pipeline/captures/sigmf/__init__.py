"""Reads and writes SigMF recordings, collections and archives."""
