"""The linear network in per unit, the loads on its ports, and the AC power flow of all slots at once."""
