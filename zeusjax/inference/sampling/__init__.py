"""Drawing from a posterior, and its evidence: tempering finds the modes, and chains weigh them.

blackjax is imported on use: it starts JAX, after which users could not set the number of devices.
"""
