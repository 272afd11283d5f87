"""The agent's half of source-multicast: the SCR's and the ACR's processes."""
