"""The one description of gains: a chain of terms, J = J₁ J₂ … Jₙ, with J₁ nearest the receiver.

Solving, writing, applying and reporting all take a term's physics from `types`.
"""
