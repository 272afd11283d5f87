"""The agent's half of Xcast: its settings, and the designated routers of Xcast+."""
