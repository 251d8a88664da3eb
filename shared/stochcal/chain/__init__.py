"""An agent's passes over its data under a chain of terms: the cost, its derivatives and the noise.

Nothing here reads data or calls another role.
"""
