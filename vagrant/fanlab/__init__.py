"""Networks of namespaces in which to run, test and measure fancast."""
