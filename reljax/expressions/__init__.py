"""The expression language: text to a tree, and the tree to JAX operations."""
