"""The posterior and the evidence: tempering and climbs find the modes, and chains weigh them.

blackjax is imported on use: it starts JAX, after which users could not set the number of devices.
"""
