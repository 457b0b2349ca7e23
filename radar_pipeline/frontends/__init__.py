"""Stages that turn what a receiver gives into (time, channel, bin) in slow time. Each costs nothing when it is off."""
