"""CCSM on a router: the ASR and the CR. docs/ccsm.md describes them."""
