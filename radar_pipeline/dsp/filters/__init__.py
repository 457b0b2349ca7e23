"""The frequency EKF, the phase filter, and the spectra that seed them."""
