"""The chisel-torch command and its configs."""
