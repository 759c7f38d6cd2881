"""The log evidence by bridge sampling, from the draws of a plain run."""
