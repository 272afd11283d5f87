"""The agents that share a key: their channel, their hellos, and who serves which link."""
