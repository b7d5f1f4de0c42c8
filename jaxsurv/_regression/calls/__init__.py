"""What users call: each method's options, its everyday call, its twin and its result.

In each file ``run`` takes a checked sample and the options. The reports call it too.
"""
