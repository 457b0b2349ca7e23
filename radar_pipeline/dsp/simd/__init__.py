"""The machinery under the kernels, with no radar in it. docs/kernels.md explains it."""
