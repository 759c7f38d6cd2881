"""Pure transition kernels. Import their public names from the package itself."""
