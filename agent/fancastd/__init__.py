"""The fancast agent: it loads the forwarding plane, and keeps it in step with the router."""
