"""What users call: the checked sample, and each method's options, call, twin and result.

In each method's file ``run`` takes a checked sample and the options. The reports call it too.
"""
