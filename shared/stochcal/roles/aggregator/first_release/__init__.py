"""The rounds of the first release, which close at deadlines and know no runs.

They serve its centres, the others of their federations, and centres that follow an outside model.
"""
