"""Each channel's gain and phase offset: the file, how it is measured, and how it is applied."""
