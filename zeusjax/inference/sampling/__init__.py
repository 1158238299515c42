"""Drawing from a posterior, and its evidence: tempering finds the modes, and chains weigh them."""
