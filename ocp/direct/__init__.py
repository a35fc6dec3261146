"""Direct collocation: meshes, the NLP in CasADi or Pyomo, and the IPOPT drivers."""
