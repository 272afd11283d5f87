"""The multicast edge: IGMP and MLD towards hosts, and the tables for native multicast."""
