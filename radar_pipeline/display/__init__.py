"""The replay report and the live monitor: one page, with its data either inside it or fetched."""
