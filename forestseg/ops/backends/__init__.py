"""The implementations of the irregular primitives; `ops.backend` chooses."""
